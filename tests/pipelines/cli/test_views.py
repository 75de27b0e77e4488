"""The views, the comments and the cookbook, on the small city."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from pipelines.config.file import ConfigFile
from warehouse import frames
from warehouse.snapshots import open_published

COOKBOOK = re.findall(r"```sql\n(.*?)```", (Path(__file__).parents[3] / "docs/sql.md").read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def query(city_store):
    def call(sql):
        with open_published(city_store.folder) as connection:
            connection.execute("SET TimeZone = 'Asia/Kathmandu'")
            return frames.fetch(connection, sql)

    return call


@pytest.fixture(scope="module")
def config(city, city_folder):
    return ConfigFile.locate(city_folder).load()


def assert_same(found, expected):
    expected = expected.reset_index()
    pd.testing.assert_frame_equal(found[list(expected)], expected, check_dtype=False)


def figures(groups, response):
    return {"mean_response_s": groups[response].mean(), "p90_response_s": groups[response].quantile(0.9)}


def test_everything_has_a_comment(query):
    uncommented = query(
        """SELECT * FROM (
            SELECT table_name, NULL, comment FROM duckdb_tables()
            UNION ALL SELECT view_name, NULL, comment FROM duckdb_views() WHERE NOT internal
            UNION ALL SELECT table_name, column_name, comment FROM duckdb_columns() WHERE NOT internal
        ) WHERE coalesce(comment, '') = ''"""
    )
    assert uncommented.to_numpy().tolist() == []


def test_recorded_compliance(query, config):
    calls = query("FROM calls")
    calls["local_hour"] = calls["received_at"].dt.tz_convert(config.timezone).dt.hour
    calls["is_on_time"] = calls["recorded_response_s"] <= config.rules.target_s
    groups = calls.groupby(["zone_id", "local_hour"])
    share = groups["is_on_time"].sum() / groups["recorded_response_s"].count()
    expected = {"calls": groups.size(), "on_time_share": share} | figures(groups, "recorded_response_s")
    assert_same(query("FROM compliance_by_zone_hour"), pd.DataFrame(expected))


def test_simulated_compliance(query, config):
    calls = query("FROM simulated_calls").merge(query("SELECT call_id, zone_id FROM calls"))
    calls["local_hour"] = calls["received_at"].dt.tz_convert(config.timezone).dt.hour
    groups = calls.groupby(["policy", "fleet_size", "zone_id", "local_hour"])
    count = groups.size() / config.evaluation.replications
    expected = {"calls": count, "on_time_share": groups["is_on_time"].mean()} | figures(groups, "response_s")
    assert_same(query("FROM simulated_compliance_by_zone_hour"), pd.DataFrame(expected))


def test_recorded_busy_time_is_the_seconds_covered(query):
    def seconds(rows):
        starts, ends = (rows[edge].dt.as_unit("s").astype(int) for edge in ("dispatched_at", "available_at"))
        return len({second for span in zip(starts, ends, strict=True) for second in range(*span)})

    responses = query("SELECT unit_id, dispatched_at, available_at FROM unit_responses").dropna()
    found = query("FROM unit_utilisation").groupby("unit_id")["busy_s"].sum()
    assert found.to_dict() == pytest.approx(responses.groupby("unit_id").apply(seconds).to_dict(), rel=1e-3)


def test_simulated_utilisation_averages_to_that_of_the_results_less_the_second_units(query):
    units = query("FROM simulated_unit_utilisation").groupby(["policy", "fleet_size"])
    first_units = query(
        """SELECT policy, fleet_size,
            utilisation * sum(epoch(available_at - dispatched_at)) / sum(busy_s) AS utilisation
        FROM policy_results JOIN simulated_calls USING (policy, fleet_size)
        GROUP BY policy, fleet_size, policy_results.utilisation ORDER BY policy, fleet_size"""
    )
    assert_same(first_units, units[["utilisation"]].mean())


def test_slowest_roads(query):
    segments = query("SELECT segment_id, road_id, length_m FROM road_segments")
    speeds = query("FROM road_speeds WHERE observations > 0").merge(segments)
    speeds["time"] = speeds["length_m"] / speeds["speed_kmh"]
    roads = speeds.groupby(["period", "road_id"])[["length_m", "time", "observations"]].sum()
    found = query("FROM slowest_roads")
    assert found.groupby("period")["speed_kmh"].is_monotonic_increasing.all()
    expected = roads[["observations"]].assign(speed_kmh=roads["length_m"] / roads["time"])
    assert_same(found.sort_values(["period", "road_id"], ignore_index=True), expected)


def test_the_cookbook_gives_rows_and_as_many_in_duckdb_1_5(query, city_store, request):
    counts = [len(query(recipe)) for recipe in COOKBOOK]
    assert len(counts) > 5
    assert all(counts)
    code = """if True:
        import duckdb, json, sys
        assert duckdb.__version__.startswith("1.5.")
        client = duckdb.connect(sys.argv[1], read_only=True, config={"autoinstall_known_extensions": False})
        print([len(client.sql(recipe).fetchall()) for recipe in json.loads(sys.argv[2])])
    """
    command = [sys.executable, "-c", code, city_store.folder / "ems.duckdb", json.dumps(COOKBOOK)]
    environment = os.environ | {"PYTHONPATH": request.getfixturevalue("old_duckdb")}
    assert json.loads(subprocess.check_output(command, env=environment)) == counts
