import re
import shutil

import dagster as dg
import pandas as pd
import pytest

from pipelines.engine.plan import study_tables
from pipelines.support.discovery import all_tables

STALE = "SELECT table_name FROM table_versions WHERE is_stale"


@pytest.fixture
def config_without(city_folder):
    """The small city's config without some sections, beside it so that its paths hold."""

    def write(section):
        text = (city_folder / "ems.toml").read_text()
        path = city_folder / f"without_{section}.toml"
        path.write_text(re.sub(rf"^\[{section}[].].*?\n\n", "", text, flags=re.MULTILINE | re.DOTALL))
        return path

    return write


def test_a_whole_run_fills_every_table_with_unique_keys_and_values_in_bounds(published):
    for table in set(all_tables().values()) - study_tables():
        rows = published(f"SELECT COLUMNS(lambda c: c != 'geometry') FROM {table.name}")
        is_unused = table.name == "simulated_shifts" or table.name.startswith(("window_", "pooled_"))
        assert rows.empty == is_unused, f"{table.name}; the city has no roster and one window"
        assert not (table.key and rows.duplicated(list(table.key)).any()), table.name
        for column in table.columns:
            assert column.minimum is None or not (rows[column.name] < column.minimum).any(), column
            assert column.maximum is None or not (rows[column.name] > column.maximum).any(), column


def test_a_second_run_computes_nothing_and_still_sums_up(run, published, store):
    found = run()
    assert (found.code, found.computed) == (0, set())
    assert published(STALE).empty
    for policy, results in published("FROM policy_results ORDER BY fleet_size").groupby("policy"):
        [line] = [line for line in found.out.splitlines() if line.split()[:1] == [policy]]
        assert re.findall(r"([\d,]+) s", line) == [f"{mean_s:,.0f}" for mean_s in results["mean_response_s"]]
    assert found.out.endswith(f"Warehouse: {store / 'ems.duckdb'}\n")
    with dg.DagsterInstance.from_config(str(store / "dagster")) as history:
        assert [past.is_success for past in history.get_runs()] == [True], "it had nothing to record"
        shown = history.get_latest_materialization_event(dg.AssetKey("calls")).asset_materialization
    assert shown.metadata["dagster/row_count"].value == len(published("FROM calls"))


def test_what_a_selection_leaves_out_of_date_is_marked_until_it_is_run(run, published):
    found = run("evaluation.replications=1", select=["calls"])
    assert found.computed == set()
    stale = [
        "policy_comparisons",
        "policy_comparisons_by_priority",
        "policy_results",
        "policy_results_by_priority",
        "saving_sensitivities",
        "simulated_calls",
        "simulated_moves",
        "simulated_shifts",
        "simulation_fit",
        "simulation_gaps",
        "variation_results",
    ]
    assert sorted(published(STALE)["table_name"]) == stale
    assert f"Out of date until they are run again: {', '.join(stale)}." in found.out
    assert "score_network" not in found.out

    assert run("evaluation.replications=1").computed == {
        "simulated_calls",
        "policy_results",
        "simulation_fit",
    }
    assert published(STALE).empty
    assert published("SELECT DISTINCT replication FROM simulated_calls").size == 1


def test_a_selection_builds_what_it_needs_and_no_more(run, published, store):
    shutil.rmtree(store)
    found = run(select=["road_segments", "stations"])
    assert found.computed == {"roads", "road_segments", "stations"}
    assert not published("SELECT segment_id FROM road_segments").empty
    assert published("FROM calls").empty


def test_a_changed_file_is_read_again_and_equal_rows_go_no_further(run, published, city_folder, tmp_path):
    path = shutil.copy(city_folder / "hospitals.csv", tmp_path / "hospitals.csv")
    assert run(f"hospitals.path={path}").computed == set(), "the same file in another folder"
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n", 1))
    assert run(f"hospitals.path={path}").computed == {"hospitals"}
    pd.read_csv(path).head(1).to_csv(path, index=False)
    assert run(f"hospitals.path={path}", select=["hospitals"]).computed == {"hospitals"}
    stale = set(published(STALE)["table_name"])
    assert {"travel_times", "policy_results"} <= stale
    assert "matched_paths" not in stale


def test_without_gps_nothing_learned_from_it_remains(run, published, config_without):
    found = run(config=config_without("gps"))
    assert found.code == 0
    assert "road classes, as there are no GPS traces" in found.out
    assert {"travel_times", "policy_results"} <= found.computed
    for table in ("gps_fixes", "matched_paths", "road_speeds", "ingest_counts WHERE source = 'gps'"):
        assert published(f"FROM {table}").empty


def test_without_calls_the_road_side_still_runs(run, published, config_without):
    found = run(config=config_without("calls"))
    assert found.code == 0
    assert "score_network" not in found.out
    assert published("FROM policy_results").empty
    assert not published("FROM travel_times").empty
    assert not published("FROM road_priorities").empty

    refused = run(config=config_without("calls"), select=["policy_results"])
    assert refused.code == 2
    assert "Add [calls]" in refused.err


def test_nothing_scored_on_the_test_days_learns_from_them(run, published, city_folder, tmp_path):
    first_day = published("SELECT min(day)::VARCHAR AS day FROM evaluation_days WHERE role = 'test'")
    calls = pd.read_csv(city_folder / "calls.csv", dtype=str, on_bad_lines="skip")
    is_test = calls["Received"].str.match(r"\d{4}-", na=False) & (
        calls["Received"] >= first_day["day"].item()
    )
    # Half as many calls, a kilometre to the north-east, and with other times at the scene.
    test = calls[is_test].iloc[::2].assign(**{"Left Scene": lambda rows: rows["On Scene"]})
    for axis in ("Longitude", "Latitude"):
        test[axis] = pd.to_numeric(test[axis], errors="coerce") + 0.01
    pd.concat([calls[~is_test], test]).to_csv(tmp_path / "calls.csv", index=False)

    learned = [
        "FROM policies",
        "FROM station_plans",
        "FROM learning_curves",
        "FROM evaluation_forecasts WHERE slot_start < (SELECT max(ends_at) FROM evaluation_days)",
    ]
    before, results = [published(query) for query in learned], published("FROM policy_results")
    assert {"forecast_model", "policies"} <= run(f"calls.path={tmp_path / 'calls.csv'}").computed
    for query, rows in zip(learned, before, strict=True):
        pd.testing.assert_frame_equal(published(query), rows, check_exact=True, obj=query)
    assert not published("FROM policy_results").equals(results)
