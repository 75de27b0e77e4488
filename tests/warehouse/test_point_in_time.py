"""The point-in-time join and its macros, against a plain loop over seeded random histories."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from warehouse import frames
from warehouse.connection import connect
from warehouse.features.declared import views_of
from warehouse.features.retrieval import retrieve
from warehouse.tables import declared_tables
from warehouse.views.features import statements

SLOT, LAG, MINUTE = pd.Timedelta(minutes=30), pd.Timedelta(minutes=15), pd.Timedelta(minutes=1)
WINDOWS = {"30min": (1, 0.5), "3h": (6, 3), "24h": (48, 48), "7d": (336, 168)}
IDS = ["a", "b", "c"]


def random_histories(rng, start):
    """Nine days loaded at once, then late loads that add days, and change or withdraw earlier values."""
    slots = [start + n * SLOT for n in range(12 * 48)]
    loads = [slots[9 * 48] + int(minutes) * MINUTE for minutes in np.sort(rng.choice(5000, 5, replace=False))]
    coverage = {(slot, slot + SLOT + LAG): True for slot in slots[: 9 * 48] if slot != slots[20]}
    for slot in slots[9 * 48 :]:
        coverage[slot, next((load for load in loads if load >= slot + SLOT + LAG), slot + SLOT + LAG)] = True
    coverage |= {(slots[20], loads[0]): True, (slots[400], loads[1]): False, (slots[400], loads[3]): True}
    counts = {}
    for _ in range(250):
        slot = slots[rng.integers(len(slots))]
        known = max(slot + SLOT + LAG, loads[rng.integers(5)] if rng.random() < 0.5 else start)
        counts[str(rng.choice(IDS)), slot, known] = int(rng.integers(4))
    issues = [start + 100 * SLOT, loads[0], loads[2]]
    editions = {issues[0]: ["all"] * 336, loads[1]: ["day", "night"] * 168, loads[4]: ["night", "day"] * 168}
    return {
        "demand_coverage": [
            {"slot_start": slot, "known_at": known, "is_covered": value, "due_at": slot + SLOT + LAG}
            for (slot, known), value in coverage.items()
        ],
        "demand_history": [
            {"entity": "station", "entity_id": key, "slot_start": slot, "known_at": known, "calls": calls}
            for (key, slot, known), calls in counts.items()
        ],
        "demand_entities": [
            {"entity": "station", "entity_id": key, "known_at": known, "is_counted": value}
            for key, known, value in [
                ("a", start, True),
                ("b", start, True),
                ("c", loads[1], True),
                ("b", loads[3], False),
            ]
        ],
        "arrival_forecasts": [
            {"station_id": key, "slot_start": slot, "expected_calls": rng.random()}
            | dict.fromkeys(("known_at", "issued_at", "learned_until"), issue)
            for issue in issues
            for key in IDS[:2]
            for slot in slots[rng.integers(len(slots) - 200) :][:300]
        ],
        "travel_editions": [
            {"week_slot": week_slot, "period": period, "event_at": known - LAG, "known_at": known}
            for known, week in editions.items()
            for week_slot, period in enumerate(week)
        ],
        "travel_history": [
            {
                "entity": "station",
                "entity_id": key,
                "period": period,
                "known_at": known,
                "nearest_station_id": None,
            }
            | {"from_station_s": None, "to_hospital_s": rng.random() if rng.random() < 0.8 else None}
            for known, week in editions.items()
            for period in sorted(set(week))
            for key in IDS
            if rng.random() < 0.7
        ],
    }, loads


def known_rows(rows, time, **wanted):
    """Oldest first."""
    found = [row for row in rows if all(row[name] == value for name, value in wanted.items())]
    return sorted((row for row in found if row["known_at"] <= time), key=lambda row: row["known_at"])


def latest(rows, name):
    return rows[-1][name] if rows else None


def plain_features(history, key, time, timezone):
    clock = time.tz_convert(timezone)
    slot = time.floor("min") - clock.minute % 30 * MINUTE
    week_slot = clock.day_of_week * 48 + clock.hour * 2 + clock.minute // 30
    period = latest(known_rows(history["travel_editions"], time, week_slot=week_slot), "period")
    forecasts = known_rows(history["arrival_forecasts"], time, station_id=key, slot_start=slot)
    drives = known_rows(history["travel_history"], time, entity_id=key, period=period)
    found = {
        "expected_calls": latest(forecasts, "expected_calls"),
        "to_hospital_s": latest(drives, "to_hospital_s"),
    }

    covered = {row["slot_start"]: row["is_covered"] for row in known_rows(history["demand_coverage"], time)}
    if not (covered and latest(known_rows(history["demand_entities"], time, entity_id=key), "is_counted")):
        return found
    calls = {
        row["slot_start"]: row["calls"] for row in known_rows(history["demand_history"], time, entity_id=key)
    }
    end = max(covered) + SLOT
    found["calls_to_date"] = sum(count for slot, count in calls.items() if slot < end)
    for name, (length, lasts_h) in WINDOWS.items():
        start = end - length * SLOT
        is_whole = sum(value for slot, value in covered.items() if slot >= start) == length
        if is_whole and time < end + LAG + pd.Timedelta(hours=lasts_h):
            found[f"calls_{name}"] = sum(count for slot, count in calls.items() if start <= slot < end)
    return found


def warehouse_of(history, timezone):
    connection = connect()
    for name in {*history, "road_segments"}:
        table = declared_tables()[name]
        connection.execute(table.create_sql)
        if name in history:
            frames.insert(connection, table, pd.DataFrame(history[name]).assign(follows_snapshot=""))
    connection.execute(";".join(statements(timezone)))
    return connection


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "timezone"), [(0, "America/Chicago"), (1, "Asia/Kathmandu")])
def test_the_join_and_the_macro_agree_with_a_plain_loop(seed, timezone):
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("2024-10-26", tz=timezone).tz_convert("UTC")
    history, loads = random_histories(rng, start)
    times = [start + int(quarters) * LAG for quarters in rng.integers(-50, 15 * 96, 300)]
    times += [load + pd.Timedelta(microseconds=step) for load in loads for step in (-1, 0)] * 3
    rows = pd.DataFrame({"station_id": rng.choice([*IDS, "unknown"], len(times)), "t": times})
    expected = pd.DataFrame(plain_features(history, *row, timezone) for row in rows.to_numpy()).astype(float)
    assert expected.shape[1] == 7
    assert expected.count().between(5, len(rows) - 5).all()

    with warehouse_of(history, timezone) as connection:
        found = retrieve(
            connection, views_of("station"), *map(pa.array, (rows["station_id"], rows["t"])), timezone
        )
        connection.register("mine", rows)
        by_macro = connection.sql("FROM station_features('mine', t)").to_arrow_table()
    frame = found.to_pandas().rename(columns=lambda name: name.removeprefix("station_"))
    pd.testing.assert_frame_equal(frame[expected.columns].astype(float), expected)
    assert not frame.filter(like="known_at").gt(rows["t"], axis=0).any(axis=None)
    assert by_macro.drop_columns(["station_id", "t"]).equals(found)
