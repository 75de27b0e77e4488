"""Dagster's history: how much of it stays, and deleting all of it."""

import dagster as dg
import pytest

from pipelines.orchestration.history import clear_history, open_history
from warehouse.errors import StoreInUseError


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
