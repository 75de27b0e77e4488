"""Dagster's history: how much of it stays, and deleting all of it."""

import sqlite3
from contextlib import closing

import dagster as dg
import pytest

from pipelines.orchestration.history import clear_history, open_history
from pipelines.orchestration.pruning import prune_history
from warehouse.errors import StoreInUseError

pytestmark = pytest.mark.slow


def history_bytes(region):
    return b"".join(path.read_bytes() for path in region.store.glob("dagster*/**/*") if path.is_file())


def test_clearing_leaves_no_byte_of_a_run_and_is_refused_while_the_history_is_open(region, run_calls):
    clear_history(region.store)
    assert not region.store.exists()
    run_calls()
    settings = region.store / "dagster" / "dagster.yaml"
    settings.write_text(f"{settings.read_text()}# the user's line\n")
    with open_history(region.store) as history:
        [run] = history.get_runs()
        with pytest.raises(StoreInUseError, match="ems ui"):
            clear_history(region.store)
        assert history.get_latest_materialization_event(dg.AssetKey("calls"))

    clear_history(region.store)
    assert run.run_id.encode() not in history_bytes(region)
    assert "the user's line" in settings.read_text()
    region.export_day(1)
    run_calls()
    with open_history(region.store) as history:
        assert [run.is_success for run in history.get_runs()] == [True]


def make_older(region, days):
    home = region.store / "dagster"
    for file, table, column in (
        ("history/runs.db", "runs", "update_timestamp"),
        ("history/runs/index.db", "event_logs", "timestamp"),
        ("schedules/schedules.db", "job_ticks", "timestamp"),
    ):
        with closing(sqlite3.connect(home / file)) as database, database:
            database.execute(f"UPDATE {table} SET {column} = datetime({column}, '-{days} days')")


def test_old_runs_go_and_the_latest_result_of_each_asset_stays(region, ems, run_calls):
    ems("run", "-c", region.folder, "--select=demand_history")
    region.export_day(1)
    run_calls()
    home = region.store / "dagster"
    with closing(sqlite3.connect(home / "schedules/schedules.db")) as schedules, schedules:
        for text in ("first tick", "second tick"):
            schedules.execute(
                "INSERT INTO job_ticks (selector_id, timestamp, tick_body) VALUES ('a', datetime(), ?)",
                [text * 50_000],
            )
    # As the UI would, this holds the files open throughout.
    with open_history(region.store) as history:
        second, first = history.get_runs()
        (home / "storage" / second.run_id / "compute_logs").mkdir(parents=True)
        make_older(region, 29)
        run_calls()
        assert history.get_runs_count() == 2
        size = len(history_bytes(region))

        make_older(region, 2)
        run_calls("storage.run_history_days=32")
        assert history.get_runs_count() == 3
        region.export_day(2)
        run_calls()
        region.export_day(3)
        run_calls()
        assert not {first.run_id, second.run_id} & {run.run_id for run in history.get_runs()}
        assert second.run_id.encode() not in history_bytes(region)
        assert b"first tick" not in history_bytes(region)
        assert b"second tick" in history_bytes(region)
        assert not [
            path for path in home.rglob("*") if first.run_id in path.name or second.run_id in path.name
        ]

        prune_history(region.store, 30, max_runs=1)
        [last] = history.get_runs()
        assert history.get_job_snapshot(last.job_snapshot_id).lineage_snapshot
        assert history.get_execution_plan_snapshot(last.execution_plan_snapshot_id)
        for asset, run in (("demand_history", first), ("calls", last)):
            assert history.get_latest_materialization_event(dg.AssetKey(asset)).run_id == run.run_id
            found = history.fetch_materializations(dg.AssetKey(asset), limit=9).records
            assert [record.run_id for record in found] == [run.run_id]
        check = dg.AssetCheckKey(dg.AssetKey("demand_history"), "keys_and_ranges")
        assert history.get_latest_asset_check_evaluation_record(check).run_id == first.run_id
    assert len(history_bytes(region)) < 0.7 * size


def test_a_damaged_history_is_named_and_can_be_cleared(region, run_calls, caplog):
    run_calls()
    (region.store / "dagster/schedules/schedules.db").write_text("damaged" * 100)
    prune_history(region.store, 30)
    assert "Cannot prune the run history" in caplog.text
    clear_history(region.store)
    assert b"damaged" not in history_bytes(region)
