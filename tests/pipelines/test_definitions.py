import threading

import dagster as dg
import pytest

from pipelines.config_file import ConfigFile
from pipelines.definitions import build_definitions
from pipelines.plan import Plan, declared_stages
from pipelines.session import Reporter, open_session
from warehouse.tables import declared_tables
from warehouse.tables.bookkeeping import BOOKKEEPING


@pytest.fixture
def plan(city, tmp_path):
    return Plan(ConfigFile.locate(city.config_path, [f"store={tmp_path}"]).load())


def test_each_table_has_one_writer():
    written = [table.name for stage in declared_stages() for table in stage.writes]
    assert len(written) == len(set(written))


def test_each_table_is_an_asset_with_its_description_and_columns(plan):
    graph = build_definitions(plan).resolve_asset_graph()
    for table in set(declared_tables().values()) - set(BOOKKEEPING):
        asset = graph.get(dg.AssetKey(table.name))
        assert asset.description == table.description
        assert [
            column.name for column in asset.metadata["dagster/column_schema"].columns
        ] == table.column_names


def test_the_lineage_runs_from_the_files_to_the_results(plan):
    graph = build_definitions(plan).resolve_asset_graph()
    upstream = dg.AssetSelection.assets("policy_results").upstream()
    reached = {key.to_user_string() for key in upstream.resolve(graph, allow_missing=True)}
    assert {"calls", "gps_fixes", "roads", "arrival_forecasts", "travel_times", "policies"} <= reached
    assert dg.AssetKey("calls_files") in graph.get(dg.AssetKey("calls")).parent_keys


def test_runs_on_one_store_take_turns(plan):
    waiting, entered = threading.Event(), threading.Event()

    class Waiter(Reporter):
        def waiting(self):
            waiting.set()

    def second_run():
        with open_session(plan, Waiter()):
            entered.set()

    second = threading.Thread(target=second_run)
    with open_session(plan, Reporter()):
        second.start()
        assert waiting.wait(60)
        assert not entered.is_set()
    second.join(60)
    assert entered.is_set()
