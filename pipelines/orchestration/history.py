"""Dagster's run history, kept in the store so that `ems run` and `ems ui` share it."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dagster as dg
from filelock import FileLock

from pipelines import atomic
from warehouse.store import Store

COMMAND_TAGS = {"ems/launched_by": "command"}

# Capturing a step's output would take the terminal away from the progress bars. Runs take turns at the
# store's lock, which dies with its holder; a place in Dagster's queue would outlive a killed run.
_INSTANCE_SETTINGS = """\
telemetry:
  enabled: false
nux:
  enabled: false
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager
concurrency:
  runs:
    max_concurrent_runs: -1
retention:
  sensor:
    purge_after_days:
      skipped: 1
      failure: 30
"""


def dagster_home(store_folder: Path) -> Path:
    """The folder of the history, set up on first use. Its `dagster.yaml` is then the user's to edit."""
    Store(store_folder).create_folder()
    home = store_folder / "dagster"
    with FileLock(store_folder / "history.lock"):
        if not home.exists():
            # Under another name first, since databases whose creation was cut short never open.
            fresh = store_folder / "dagster.new"
            shutil.rmtree(fresh, ignore_errors=True)
            atomic.write_text(fresh / "dagster.yaml", _INSTANCE_SETTINGS)
            with dg.DagsterInstance.from_config(str(fresh)) as instance:
                instance.get_runs_count(), instance.get_asset_keys(), instance.all_instigator_state()
            fresh.rename(home)
    return home


@contextmanager
def open_history(store_folder: Path) -> Iterator[dg.DagsterInstance]:
    with dg.DagsterInstance.from_config(str(dagster_home(store_folder))) as instance:
        yield instance


def close_dead_runs(instance: dg.DagsterInstance, *, but: str | None = None) -> None:
    """For the holder of the store. Any other run that has begun a step and not ended was killed."""
    for run in instance.get_runs(dg.RunsFilter(statuses=[dg.DagsterRunStatus.STARTED])):
        has_held_store = COMMAND_TAGS.items() <= run.tags.items() or _has_unended_step(instance, run.run_id)
        if run.run_id != but and has_held_store:
            instance.report_run_failed(run, "The process of this run was killed.")


def _has_unended_step(instance: dg.DagsterInstance, run_id: str) -> bool:
    return any(step.end_time is None for step in instance.get_run_step_stats(run_id) if step.start_time)
