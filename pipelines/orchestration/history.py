"""Dagster's run history, kept in the store so that `ems run` and `ems ui` share it."""

import fcntl
import re
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import dagster as dg
from dagster._core.instance.ref import InstanceRef
from filelock import FileLock

from pipelines.orchestration.event_storage import OpenEventLogStorage
from pipelines.support import atomic
from warehouse.access import private_files
from warehouse.errors import StoreInUseError
from warehouse.store import Store

COMMAND_TAGS = {"ems/launched_by": "command"}
KILLED_MESSAGE = "The process of this run was killed."
_IN_USE = "history-in-use.lock"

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
    with private_files(), FileLock(store_folder / "history.lock", mode=0o600):
        if not home.exists():
            _empty_history(store_folder).rename(home)
    return home


def hold_history(store_folder: Path) -> BinaryIO:
    """Keeps `clear_history` away until the file that this returns is closed. Many may hold it at once."""
    Store(store_folder).create_folder()
    with private_files():
        holder = (store_folder / _IN_USE).open("a+b")
    fcntl.flock(holder, fcntl.LOCK_SH)
    return holder


@contextmanager
def open_history(store_folder: Path) -> Iterator[dg.DagsterInstance]:
    """The Dagster instance in the store, with the faster event log unless `dagster.yaml` names a storage."""
    with hold_history(store_folder):
        home = dagster_home(store_folder)
        quicker = {
            "module": OpenEventLogStorage.__module__,
            "class": OpenEventLogStorage.__name__,
            "config": {"base_dir": str(home / "history" / "runs")},
        }
        settings = home / "dagster.yaml"
        names_storage = settings.exists() and re.search(rb"(?m)^\w*storage:", settings.read_bytes())
        ref = InstanceRef.from_dir(
            str(home), overrides={} if names_storage else {"event_log_storage": quicker}
        )
        with dg.DagsterInstance.from_ref(ref) as instance:
            yield instance


def clear_history(store_folder: Path) -> None:
    """Delete every run, event, tick and log. `dagster.yaml` stays, and so does which schedules are on.

    Raises `StoreInUseError`, having changed nothing, while the UI or a run has the history open. It does not
    take the lock at which runs take turns, so the caller may hold that.
    """
    if not any(store_folder.glob("dagster*")):
        return
    home, old = store_folder / "dagster", store_folder / "dagster.old"
    with private_files(), (store_folder / _IN_USE).open("a+b") as holder:
        try:
            fcntl.flock(holder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StoreInUseError(
                f"The run history in {home} cannot be deleted while `ems ui` or a run is using it. "
                "Stop that, and try again."
            ) from None
        with FileLock(store_folder / "history.lock", mode=0o600):
            fresh = _empty_history(store_folder)
            if (home / "dagster.yaml").exists():
                shutil.copyfile(home / "dagster.yaml", fresh / "dagster.yaml")
            _copy_schedule_states(home, fresh)
            if old.exists():
                shutil.rmtree(old)
            if home.exists():
                home.rename(old)
            fresh.rename(home)
            if old.exists():
                shutil.rmtree(old)


def _empty_history(store_folder: Path) -> Path:
    """Create an empty history under a temporary name, since a half-created database never opens."""
    fresh = store_folder / "dagster.new"
    shutil.rmtree(fresh, ignore_errors=True)
    atomic.write_text(fresh / "dagster.yaml", _INSTANCE_SETTINGS)
    with dg.DagsterInstance.from_config(str(fresh)) as instance:
        instance.get_runs_count(), instance.get_asset_keys(), instance.all_instigator_state()
    return fresh


def _copy_schedule_states(home: Path, fresh: Path) -> None:
    """Keep which schedules are on. Errors are ignored, so that a damaged history can still be deleted."""
    schedules = Path("schedules", "schedules.db")
    if (home / schedules).exists():
        with closing(sqlite3.connect(fresh / schedules)) as database, suppress(sqlite3.Error), database:
            database.execute("ATTACH ? AS old", [str(home / schedules)])
            for table in ("jobs", "instigators"):
                database.execute(f"INSERT INTO {table} SELECT * FROM old.{table}")


def close_dead_runs(instance: dg.DagsterInstance, *, but: str | None = None) -> list[dg.DagsterRun]:
    """Mark the killed runs as failed, and return them. The caller holds the run lock."""
    dead = []
    for run in instance.get_runs(dg.RunsFilter(statuses=[dg.DagsterRunStatus.STARTED])):
        has_held_store = COMMAND_TAGS.items() <= run.tags.items() or _has_unended_step(instance, run.run_id)
        if run.run_id != but and has_held_store:
            instance.report_run_failed(run, KILLED_MESSAGE)
            dead.append(run)
    return dead


def _has_unended_step(instance: dg.DagsterInstance, run_id: str) -> bool:
    return any(step.end_time is None for step in instance.get_run_step_stats(run_id) if step.start_time)
