"""Point-in-time features through real runs: on a few calls written here, and on the small city's roads."""

import json
import shutil
from uuid import uuid4

import duckdb
import pandas as pd
import pytest

from ems import InputError, get_features
from ems_features.periods import period_index
from ems_features.zones import zone_ids
from pipelines.config.file import ConfigFile
from pipelines.engine.session import Reporter, open_session
from pipelines.engine.stage import StageRun
from pipelines.serving.retention import prune_unserved
from pipelines.stages.demand import arrival_forecasts
from pipelines.stages.features import speed_history
from warehouse import frames
from warehouse.build import Build
from warehouse.connection import connect
from warehouse.snapshots import open_published
from warehouse.store import Store

ZONE = "America/Chicago"
LONS = {"west": -86.80, "east": -86.75}
WEST, EAST = zone_ids(list(LONS.values()), [36.1, 36.1], 8)
CONFIG = f"""
timezone = "{ZONE}"
calls = {{ path = "calls" }}
roads = {{ path = "roads.geojson" }}
stations = {{ path = "stations.csv" }}
evaluation = {{ train_days = 2, test_days = 1 }}
forecast = {{ trees = 2, leaf_calls = [50], folds = 2 }}
"""
# The clocks go back on 3 November, so the last two of these are an hour apart.
FIRST = {
    "1": ("2024-11-01 09:10", "west"),
    "2": ("2024-11-02 09:10", "west"),
    "3": ("2024-11-02 09:20", "west"),
    "4": ("2024-11-02 20:00", "east"),
    "5": ("2024-11-03 01:10-05:00", "east"),
    "6": ("2024-11-03 01:10-06:00", "east"),
}
# One call moves, one is removed, one comes late, and a new day begins.
SECOND = {key: call for key, call in FIRST.items() if key != "4"} | {
    "3": ("2024-11-02 09:20", "east"),
    "7": ("2024-11-01 15:00", "west"),
    "8": ("2024-11-04 12:00", "west"),
}

pytestmark = pytest.mark.slow


def write_region(folder, calls):
    (folder / "calls").mkdir(parents=True, exist_ok=True)
    rows = [f"{key},{time},{LONS[place]},36.1" for key, (time, place) in calls.items()]
    (folder / "calls/all.csv").write_text("\n".join(["call_id,received_at,lon,lat", *rows]))
    (folder / "stations.csv").write_text("name,lon,lat\nwest,-86.80,36.1\neast,-86.75,36.1\n")
    line = {"type": "LineString", "coordinates": [[-86.81, 36.1], [-86.74, 36.1]]}
    road = {"type": "Feature", "properties": {"highway": "primary"}, "geometry": line}
    (folder / "roads.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [road]}))
    (folder / "ems.toml").write_text(CONFIG)


def run_on(folder, calls, *overrides, job="retrain"):
    """As `ems run --select arrival_forecasts`, less Dagster's records, which outlast these stages."""
    write_region(folder, calls)
    with open_session(ConfigFile.locate(folder, overrides).load(), Reporter(), job) as session:
        session.bring_up_to_date(arrival_forecasts)
        session.publish(str(uuid4()))
        prune_unserved(session.plan)


def query(folder, sql):
    with open_published(folder / "store") as connection:
        return frames.fetch(connection, sql)


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    """The region after a first run, a daily one and a retraining; and one built from the last files alone."""
    root = tmp_path_factory.mktemp("nights")
    for name, calls, job in (
        ("first", FIRST, "retrain"),
        ("daily", SECOND, "daily"),
        ("retrained", SECOND, "retrain"),
    ):
        run_on(root / "region", calls, job=job)
        shutil.copytree(root / "region", root / name, symlinks=True)
    run_on(root / "scratch", SECOND)
    return root


def test_a_slot_is_known_a_lag_after_its_end_and_no_calls_is_not_no_data(nights):
    cases = [
        (WEST, "2024-11-02 09:44:59", 0, 1),
        (WEST, "2024-11-02 09:45:00", 2, 3),
        (WEST, "2024-11-02T14:45:00Z", 2, 3),
        (EAST, "2024-11-03 01:50", 1, 2),
        (EAST, "2024-11-03 01:50-06:00", 1, 3),
        (WEST, "2024-11-01 00:44", None, None),
        (WEST, "2024-11-04 06:00", None, 3),
        ("nowhere", "2024-11-02 09:45", None, None),
        (WEST, None, None, None),
    ]
    rows = pd.DataFrame(cases, columns=["zone_id", "time", "slot", "total"], index=[7] * len(cases))
    found = get_features(rows, nights / "first")
    pd.testing.assert_frame_equal(found[rows.columns], rows)
    assert found["zone_calls_30min"].astype(float).equals(rows["slot"])
    assert found["zone_calls_to_date"].astype(float).equals(rows["total"])


def test_late_rows_and_corrections_count_only_from_their_load(nights):
    hours = pd.date_range("2024-10-31", "2024-11-08", freq="37min", tz=ZONE)
    places = pd.DataFrame({"zone_id": [WEST, EAST], "station_id": ["station:west", "station:east"]})
    past = places.merge(pd.DataFrame({"at": hours}), how="cross")
    pd.testing.assert_frame_equal(
        get_features(past, nights / "retrained"), get_features(past, nights / "first")
    )

    now = places.assign(at=pd.Timestamp.now("UTC"))
    for name, totals in (("first", [3, 3]), ("daily", [4, 3]), ("scratch", [4, 3])):
        found = get_features(now, nights / name)
        assert found["zone_calls_to_date"].tolist() == found["station_calls_to_date"].tolist() == totals
    changes = (
        "SELECT calls FROM demand_history WHERE entity = 'zone' AND known_at > '2025-01-01' ORDER BY calls"
    )
    assert query(nights / "retrained", changes)["calls"].tolist() == [0, 1, 1, 1, 1]
    then = "SELECT sum(calls)::INT AS calls FROM demand_known_by('2024-11-02 20:45') WHERE entity = 'zone'"
    assert query(nights / "retrained", then)["calls"].item() == 4


def test_forecasts_stay_as_issued_and_the_current_ones_are_those_from_scratch(nights):
    first, daily, retrained = (
        query(nights / name, "FROM arrival_forecasts ORDER BY issued_at, slot_start, station_id")
        for name in ("first", "daily", "retrained")
    )
    assert len(first) == 2 * (50 + 96)
    assert (first["learned_until"] <= first["slot_start"]).all()
    for earlier, later in ((first, daily), (daily, retrained)):
        pd.testing.assert_frame_equal(later[: len(earlier)], earlier, check_exact=True)
        assert later["slot_start"][len(earlier) :].min() == pd.Timestamp("2024-11-05", tz=ZONE)
    assert daily["learned_until"].max() == first["learned_until"].max() < retrained["learned_until"].max()

    newest = "FROM arrival_forecasts QUALIFY issued_at = max(issued_at) OVER ()"
    for name, rows in (
        ("daily", "FROM arrival_counts"),
        ("retrained", "FROM forecast_model"),
        ("retrained", "FROM evaluation_forecasts"),
        ("retrained", f"SELECT station_id, slot_start, expected_calls {newest}"),
    ):
        assert query(nights / name, f"{rows} ORDER BY ALL").equals(
            query(nights / "scratch", f"{rows} ORDER BY ALL")
        )


def test_stages_that_rerun_with_nothing_new_add_nothing(nights):
    run_on(nights / "region", SECOND, "features.lag_s=60")
    for table in ("demand_history", "demand_coverage", "demand_entities", "arrival_forecasts"):
        assert query(nights / "region", f"FROM {table}").equals(query(nights / "retrained", f"FROM {table}"))


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_the_command_the_macro_and_python_agree(nights, ems, tmp_path, ending):
    times = ["2024-11-03 01:50", "2024-11-03T01:50:00-06:00", None, "2024-11-05", "2024-11-03 16:50:00+09"]
    rows = pd.DataFrame({"note": "007", "station_id": "station:east", "timestamp": times})
    at, output = tmp_path / f"at.{ending}", tmp_path / "out.parquet"
    getattr(rows, f"to_{ending}")(at, index=False)
    expected = get_features(rows, nights / "first")
    assert expected["station_expected_calls"].count() == 4

    with duckdb.connect(nights / "first/store/ems.duckdb", read_only=True) as client:
        client.execute("SET TimeZone = 'Asia/Tokyo'")
        client.register("mine", rows)
        by_macro = client.sql("FROM station_features('mine', timestamp)").df()
        assert ems("features", "-c", nights / "first", "--at", at, "--output", output).code == 0
    for found in (by_macro, pd.read_parquet(output)):
        assert found.columns.equals(expected.columns)
        assert found["note"].tolist() == ["007"] * 5
        for name in ("station_calls_to_date", "station_expected_calls"):
            assert found[name].astype(float).equals(expected[name].astype(float))


def test_no_rows_give_the_columns_and_mistakes_are_explained(nights, ems, tmp_path):
    at, output = tmp_path / "at.csv", tmp_path / "out.csv"
    for text, code, said in (
        ("zone_id,at\n", 0, "Wrote 0 rows"),
        ("zone_id,at,zone_calls_3h\nx,soon,=1\n", 0, "1 rows have no features"),
        ("place,at\n", 2, "none of the columns"),
        ("zone_id,opened_at,closed_at\n", 2, "--time"),
        ("zone_id,at\nx,04/07/2024 10:00\n", 2, "--day-first"),
    ):
        at.write_text(text)
        done = ems("features", "-c", nights / "first", "--at", at, "--output", output)
        assert (done.code, said in done.err) == (code, True), done.err
    assert pd.read_csv(output)["input_zone_calls_3h"].item() == "'=1"
    empty = pd.DataFrame(columns=["segment_id", "at"])
    assert "segment_speed_kmh" in get_features(empty, nights / "first")
    with pytest.raises(InputError, match="speed, priority"):
        get_features(empty, nights / "first", views=["demand"])


def test_road_values_are_known_only_a_lag_after_the_driving(city_store, city_folder, published):
    known_at = published("SELECT max(left_at) + INTERVAL 15 MINUTES AS at FROM matched_paths")["at"].item()
    zone = published("SELECT min(zone_id) AS id FROM zones")["id"].item()
    rows = pd.DataFrame({"segment_id": 3, "zone_id": zone, "at": [known_at - pd.Timedelta("1us"), known_at]})
    found = get_features(rows, city_folder, views=["speed", "priority", "travel"])
    assert found.iloc[0, 3:].isna().all()
    periods = list(published("SELECT DISTINCT period FROM road_speeds")["period"])
    period = periods[period_index(rows["at"], ConfigFile.locate(city_folder).load().timezone, periods)[1]]
    for name, sql in {
        "segment_speed_kmh": f"""SELECT speed_kmh FROM road_speeds
            WHERE segment_id = 3 AND period = '{period}'""",
        "segment_priority_kmh": "SELECT priority_kmh FROM road_priorities WHERE segment_id = 3",
        "zone_from_station_s": f"""SELECT min(travel_s) FROM travel_times JOIN stations
            ON origin_id = station_id WHERE destination_id = '{zone}' AND period = '{period}'""",
    }.items():
        assert found[name].iloc[1] == pytest.approx(published(sql).iloc[0, 0], abs=0.5)


def test_speeds_follow_a_renumbered_road_and_an_unpublished_load_is_dropped(store, city_folder, published):
    working = Store(store)

    def load_after(statements):
        working.forget_unpublished()
        with connect(working.working_file) as connection:
            connection.execute(statements)
        readable = frozenset([*speed_history.reads, *speed_history.writes])
        changes = speed_history.compute(StageRun(working, "UTC", readable, None, "speed_history"), (900, 1))
        working.write(Build("speed_history", "", changes, {}))
        return working.query("FROM speed_history WHERE follows_snapshot != ''")

    renumber = ";".join(
        f"UPDATE {name} SET segment_id = segment_id + 1" for name in ("road_segments", "road_speeds")
    )
    assert load_after(renumber).empty
    assert set(load_after("UPDATE road_speeds SET speed_kmh = 199 WHERE segment_id = 4")["speed_kmh"]) == {
        199
    }
    assert set(load_after("UPDATE road_speeds SET speed_kmh = 200 WHERE segment_id = 4")["speed_kmh"]) == {
        200
    }

    times = [
        published("SELECT max(known_at) AS at FROM speed_editions")["at"].item(),
        pd.Timestamp.now("UTC"),
    ]

    def speeds(segment_id):
        rows = pd.DataFrame({"segment_id": segment_id, "at": times})
        return get_features(rows, city_folder, overrides=[f"store={store}"])["segment_speed_kmh"].tolist()

    before = speeds(3)
    working.publish()
    assert speeds(4) == [before[0], 200]
