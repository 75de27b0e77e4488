"""Stages that keep the histories behind the point-in-time features."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ems_features.periods import ANY_TIME, week_table
from models.forecast.counts import covered_spans
from models.split import stray_calls
from pipelines.checks.plausibility import far_from_stations
from pipelines.engine.stage import Frames, StageRun, stage
from pipelines.stages.shared.feature_history import HistoryUpdate, microseconds
from warehouse.features.view import SEGMENT_KEYS, SLOT_US, local_slots, quarter_of
from warehouse.schema import Table
from warehouse.tables.features import (
    DEMAND_COVERAGE,
    DEMAND_ENTITIES,
    DEMAND_HISTORY,
    PRIORITY_EDITIONS,
    PRIORITY_HISTORY,
    SPEED_EDITIONS,
    SPEED_HISTORY,
    TRAVEL_EDITIONS,
    TRAVEL_HISTORY,
)
from warehouse.tables.inputs import CALLS, HOSPITALS, STATIONS
from warehouse.tables.matching import MATCHED_PATHS
from warehouse.tables.network import CALL_STATIONS, ROAD_SEGMENTS, TRAVEL_TIMES, ZONES
from warehouse.tables.roads import ROAD_PRIORITIES
from warehouse.tables.speeds import ROAD_SPEEDS

_ALWAYS = pd.Timestamp(0, tz="UTC")
_TICK = pd.Timedelta(microseconds=1)


@stage(
    group="features",
    reads=[CALLS],
    optional_reads=[ZONES, STATIONS, CALL_STATIONS],
    writes=[DEMAND_HISTORY, DEMAND_COVERAGE, DEMAND_ENTITIES],
    settings=lambda config: config.features.lag_s,
    is_incremental=True,
)
def demand_history(run: StageRun, lag_s: float) -> Frames:
    """Record each count of calls per half hour that is new or has changed, and when that became known."""
    # Where there are roads, this is a check on `call_stations`.
    if run.has(STATIONS) and not run.has(CALL_STATIONS):
        places = (run.read(table, ["lon", "lat"]) for table in (CALLS, STATIONS))
        if concern := far_from_stations(*places):
            run.warn(concern.message)
    update = HistoryUpdate.begin(run)
    now, wait = microseconds(update.at), SLOT_US + round(lag_s * 1e6)
    due = f"epoch_us(slot_start) + {wait}"
    loaded = run.query("SELECT DISTINCT entity FROM demand_entities")["entity"].tolist()
    soonest = f"CASE WHEN list_contains({loaded}::VARCHAR[], entity) THEN {now} ELSE 0 END"

    counts = update.changes(
        DEMAND_HISTORY, _counts(run), absent={"calls": "0"}, known=f"greatest({due}, {soonest})"
    )
    entities = update.changes(DEMAND_ENTITIES, _entities(run), absent={"is_counted": "false"}, known=soonest)
    coverage = update.changes(
        DEMAND_COVERAGE,
        _coverage(update),
        absent={"is_covered": "false"},
        known=f"greatest({due}, {now})" if loaded else due,
    )
    coverage["due_at"] = coverage["slot_start"] + wait * _TICK
    return {
        DEMAND_HISTORY: update.append(counts),
        DEMAND_COVERAGE: update.append(coverage),
        DEMAND_ENTITIES: update.append(entities),
    }


def _counts(run: StageRun) -> str:
    placed = "SELECT 'zone' AS entity, zone_id AS entity_id, epoch_us(received_at) AS instant FROM calls"
    if run.has(CALL_STATIONS):
        placed += """ UNION ALL
            SELECT 'station', station_id, epoch_us(received_at)
            FROM calls JOIN call_stations USING (call_id)"""
    return f"""WITH placed AS ({placed})
        SELECT entity, entity_id, make_timestamptz(slot) AS slot_start, count(*) AS calls
        FROM placed JOIN ({local_slots("placed", run.timezone)}) ON quarter = {quarter_of("instant")}
        GROUP BY entity, entity_id, slot"""


def _entities(run: StageRun) -> str:
    zones = ZONES if run.has(ZONES) else CALLS
    found = f"SELECT DISTINCT 'zone' AS entity, zone_id AS entity_id, true AS is_counted FROM {zones.name}"
    return found + " UNION ALL SELECT 'station', station_id, true FROM stations" * run.has(CALL_STATIONS)


def _coverage(update: HistoryUpdate) -> str:
    received_at = update.run.read(CALLS, ["received_at"])["received_at"]
    spans = covered_spans(received_at[~stray_calls(received_at)], update.run.timezone, now=update.at)
    bounds = [[microseconds(start), microseconds(end)] for start, end in spans]
    return f"""SELECT make_timestamptz(unnest(range(span[1], span[2], {SLOT_US}))) AS slot_start,
        true AS is_covered FROM unnest({bounds}::BIGINT[][]) AS spans(span)"""


@stage(
    group="features",
    reads=[TRAVEL_TIMES, ZONES],
    optional_reads=[STATIONS, HOSPITALS, MATCHED_PATHS],
    writes=[TRAVEL_HISTORY, TRAVEL_EDITIONS],
    settings=lambda config: config.features.lag_s if config.stations or config.hospitals else None,
    is_incremental=True,
)
def travel_history(run: StageRun, lag_s: float) -> Frames:
    """Record the drives to and from the nearest station and hospital that have changed."""
    stations, hospitals = (
        f"SELECT {column} FROM {table.name}" if run.has(table) else "SELECT '' WHERE false"
        for table, column in ((STATIONS, "station_id"), (HOSPITALS, "hospital_id"))
    )
    current = f"""
        SELECT * FROM (
            SELECT destination_id AS entity_id, period, round(min(travel_s))::DOUBLE AS from_station_s,
                arg_min(origin_id, (travel_s, origin_id)) AS nearest_station_id
            FROM travel_times WHERE origin_id IN ({stations}) AND origin_id != destination_id GROUP BY ALL)
        FULL JOIN (
            SELECT origin_id AS entity_id, period, round(min(travel_s))::DOUBLE AS to_hospital_s
            FROM travel_times WHERE destination_id IN ({hospitals}) GROUP BY ALL) USING (entity_id, period)
        JOIN (SELECT 'zone' AS entity, zone_id AS entity_id FROM zones
            UNION ALL SELECT 'station', * FROM ({stations})) USING (entity_id)"""
    return _new_edition(run, TRAVEL_HISTORY, TRAVEL_EDITIONS, current, _periods(run, TRAVEL_TIMES), lag_s)


@stage(
    group="features",
    reads=[ROAD_SPEEDS, ROAD_SEGMENTS, MATCHED_PATHS],
    writes=[SPEED_HISTORY, SPEED_EDITIONS],
    settings=lambda config: (config.features.lag_s, config.features.speed_step_kmh),
    is_incremental=True,
)
def speed_history(run: StageRun, settings: tuple[float, float]) -> Frames:
    """Record the road speeds that have changed."""
    lag_s, step_kmh = settings
    current = f"""SELECT segment_key, period, {_rounded("speed_kmh", step_kmh)}
        FROM road_speeds JOIN ({SEGMENT_KEYS}) USING (segment_id)"""
    return _new_edition(run, SPEED_HISTORY, SPEED_EDITIONS, current, _periods(run, ROAD_SPEEDS), lag_s)


# This is a model stage because the priorities are: they have not learned from any later driving.
@stage(
    group="features",
    reads=[ROAD_PRIORITIES, ROAD_SEGMENTS, MATCHED_PATHS],
    writes=[PRIORITY_HISTORY, PRIORITY_EDITIONS],
    settings=lambda config: (config.features.lag_s, config.features.speed_step_kmh),
    is_incremental=True,
    is_model=True,
)
def priority_history(run: StageRun, settings: tuple[float, float]) -> Frames:
    """Record the road priorities that have changed."""
    lag_s, step_kmh = settings
    current = f"""SELECT segment_key, '{ANY_TIME}' AS period, {_rounded("priority_kmh", step_kmh)}
        FROM road_priorities JOIN ({SEGMENT_KEYS}) USING (segment_id) WHERE priority_kmh IS NOT NULL"""
    return _new_edition(run, PRIORITY_HISTORY, PRIORITY_EDITIONS, current, [ANY_TIME], lag_s)


def _rounded(speed: str, step_kmh: float) -> str:
    """SQL that rounds a speed to the step, but never to zero, since users divide by it."""
    return f"round(greatest(round({speed} / {step_kmh}), 1) * {step_kmh}, 6)::DOUBLE AS {speed}"


def _periods(run: StageRun, table: Table) -> list[str]:
    return list(run.query(f"SELECT DISTINCT period FROM {table.name}")["period"])


def _new_edition(
    run: StageRun, history: Table, editions: Table, current: str, periods: Sequence[str], lag_s: float
) -> Frames:
    """Append the changed values. They become known together, no sooner than the lag after the last drive."""
    update = HistoryUpdate.begin(run)
    last = run.query(f"FROM {editions.name} QUALIFY known_at = max(known_at) OVER () ORDER BY week_slot")
    event_at = _end_of_driving(update)
    known_at = _ALWAYS if event_at is None else event_at + pd.Timedelta(seconds=lag_s)
    if len(last):
        known_at = max(known_at, update.at, last["known_at"].iloc[0] + _TICK)

    values = [column.name for column in history.columns if column.nullable]
    changes = update.changes(
        history, current, absent=dict.fromkeys(values, "NULL"), known=str(microseconds(known_at))
    )
    week = np.array(periods)[week_table(periods).ravel()]
    edition = pd.DataFrame({"week_slot": np.arange(len(week)), "period": week, "event_at": event_at})
    is_same_week = list(last["period"]) == list(week)
    if changes.empty and is_same_week and set(last["event_at"].dropna()) == {event_at} - {None}:
        edition = edition.iloc[:0]
    known_at = known_at.floor("us")
    return {history: update.append(changes), editions: update.append(edition.assign(known_at=known_at))}


def _end_of_driving(update: HistoryUpdate) -> pd.Timestamp | None:
    if not update.run.has(MATCHED_PATHS):
        return None
    # A fix dated in the future must not hold back every later edition.
    ends = update.run.query(
        """SELECT coalesce(max(left_at) FILTER (left_at <= $1), CASE WHEN count(*) > 0 THEN $1 END) AS ends
        FROM matched_paths""",
        [update.run.started_at],
    )["ends"].item()
    return None if pd.isna(ends) else pd.Timestamp(ends)
