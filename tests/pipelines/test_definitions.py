import threading

import dagster as dg
import pytest

from pipelines.config.file import ConfigFile
from pipelines.engine.plan import Plan
from pipelines.engine.session import Reporter, open_session
from pipelines.orchestration.definitions import build_definitions
from pipelines.support.discovery import all_tables
from warehouse.tables.bookkeeping import BOOKKEEPING


@pytest.fixture
def plan(city, tmp_path):
    return Plan(ConfigFile.locate(city.config_path, [f"store={tmp_path}", "evaluation.windows=2"]).load())


def test_each_table_is_an_asset_with_its_description_and_columns(plan):
    graph = build_definitions(plan).resolve_asset_graph()
    for table in set(all_tables().values()) - set(BOOKKEEPING):
        asset = graph.get(dg.AssetKey(table.name))
        assert asset.description == table.description
        assert [
            column.name for column in asset.metadata["dagster/column_schema"].columns
        ] == table.column_names


def test_the_lineage_runs_from_the_files_to_the_results(plan):
    graph = build_definitions(plan).resolve_asset_graph()
    upstream = dg.AssetSelection.assets("policy_results").upstream()
    reached = {key.to_user_string() for key in upstream.resolve(graph, allow_missing=True)}
    assert {"calls", "gps_fixes", "roads", "evaluation_forecasts", "travel_times", "policies"} <= reached
    assert dg.AssetKey("calls_files") in graph.get(dg.AssetKey("calls")).parent_keys


def test_runs_on_one_store_take_turns(plan):
    waiting, entered = threading.Event(), threading.Event()

    class Waiter(Reporter):
        def waiting(self):
            waiting.set()

    def second_run():
        with open_session(plan.config, Waiter()):
            entered.set()

    second = threading.Thread(target=second_run)
    with open_session(plan.config, Reporter()):
        second.start()
        assert waiting.wait(60)
        assert not entered.is_set()
    second.join(60)
    assert entered.is_set()


def test_a_run_leaves_its_days_scores_and_checks_in_the_history(city_store):
    days = city_store.query("SELECT DISTINCT day::VARCHAR AS day FROM matched_days")["day"]
    scores = city_store.query("FROM forecast_scores").set_index("model")["poisson_deviance"]
    with dg.DagsterInstance.from_config(str(city_store.folder / "dagster")) as history:
        assert history.get_dynamic_partitions("gps_days") == sorted(days)
        assert history.get_materialized_partitions(dg.AssetKey("gps_days")) == set(days)
        shown = history.get_latest_materialization_event(dg.AssetKey("forecast_scores")).asset_materialization
        check = dg.AssetCheckKey(dg.AssetKey("calls"), "rejected_share")
        assert history.get_latest_asset_check_evaluation_record(check).evaluation.passed
    sources = shown.metadata["dagster/column_lineage"].column_lineage.deps_by_column["mse"]
    assert "expected_calls" in {source.column_name for source in sources}
    assert shown.metadata["poisson_deviance, random_forest"].value == scores["random_forest"]
