"""Bounding Dagster's history.

Dagster's own `delete_run` leaves each run's file, snapshots and checks behind and frees no space, so this
works on its SQLite files. SQLite's locks make that safe while the UI reads and writes them. Each step deletes
what belongs to no run, so the next pruning finishes one that was cut short.
"""

import logging
import re
import shutil
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

MAX_RUNS = 100

_BUSY_S = 30
_RUN_ID = "????????-????-????-????-????????????"
_SNAPSHOT_ID = re.compile(r'snapshot_id": "(\w+)"')
# The UI stores a run's snapshots a moment before the run.
_NEWEST_SNAPSHOTS = 6
_ROWS_AT_ONCE = 2000
_FREE_SHARE = 0.2
# The latest of each asset, and of each partition that still exists.
_LATEST_EVENTS = """
    SELECT max(id) FROM event_logs
    WHERE dagster_event_type = 'ASSET_MATERIALIZATION'
        AND (partition IS NULL OR partition IN (SELECT partition FROM dynamic_partitions))
    GROUP BY asset_key, partition"""
_LATEST_CHECKS = """
    SELECT max(id) FROM asset_check_executions WHERE execution_status != 'PLANNED'
    GROUP BY asset_key, check_name"""


def prune_history(store_folder: Path, days: int, *, max_runs: int = MAX_RUNS) -> None:
    """Keep the runs of the last days, up to a number, and the latest result of each asset and check."""
    home = store_folder / "dagster"
    if not (home / "history" / "runs.db").exists():
        return
    now = datetime.now(UTC)
    oldest = now - timedelta(min(days, (now - datetime.fromtimestamp(0, UTC)).days))
    try:
        _prune(home, oldest, max_runs)
    except (sqlite3.Error, OSError) as error:
        # The warehouse does not depend on it.
        logging.getLogger(__name__).warning("Warning: Cannot prune the run history in %s: %s", home, error)


def _prune(home: Path, oldest: datetime, max_runs: int) -> None:
    shards, logs = home / "history" / "runs", home / "storage"
    before = f"{oldest:%Y-%m-%d %H:%M:%S}"
    with _database(shards / "index.db") as index:
        # Listed before the runs are, or a run launched in between would pass for a deleted one.
        files = [*shards.glob(f"{_RUN_ID}.db*"), *logs.glob(_RUN_ID)]
        indexed = _values(
            index, "SELECT run_id FROM event_logs UNION SELECT run_id FROM asset_check_executions"
        )
        kept = _prune_runs(home / "history" / "runs.db", before, max_runs)
        _prune_index(index, indexed - kept - {""}, before)
    for path in files:
        if path.name.partition(".")[0] not in kept:
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    for path in logs.rglob("*"):
        if path.is_file() and path.stat().st_mtime < oldest.timestamp():
            path.unlink()
    # Events of no run, which the index has too.
    if (shards / ".db").exists():
        with _database(shards / ".db") as runless:
            runless.execute("DELETE FROM event_logs WHERE timestamp < ?", [before])
    with _database(home / "schedules" / "schedules.db") as schedules:
        # A schedule goes on from its latest tick.
        schedules.execute(
            """DELETE FROM job_ticks WHERE timestamp < ?
            AND id NOT IN (SELECT max(id) FROM job_ticks GROUP BY selector_id)""",
            [before],
        )


def _prune_runs(path: Path, before: str, max_runs: int) -> set[str]:
    """Returns the ids of the runs that stay."""
    with _database(path) as runs:
        runs.execute(
            """DELETE FROM runs WHERE update_timestamp < ? OR status IN ('SUCCESS', 'FAILURE', 'CANCELED')
            AND id NOT IN (SELECT id FROM runs ORDER BY id DESC LIMIT ?)""",
            [before, max_runs],
        )
        runs.execute("DELETE FROM run_tags WHERE run_id NOT IN (SELECT run_id FROM runs)")
        runs.execute("BEGIN IMMEDIATE")
        named = {
            name for body in _values(runs, "SELECT run_body FROM runs") for name in _SNAPSHOT_ID.findall(body)
        }
        newest_first = runs.execute("SELECT snapshot_id, snapshot_body FROM snapshots ORDER BY id DESC")
        snapshots = dict(newest_first.fetchall())
        if unused := set(list(snapshots)[_NEWEST_SNAPSHOTS:]) - named:
            # The snapshot of a selection names that of the whole job.
            for name in named & snapshots.keys():
                unused -= set(_SNAPSHOT_ID.findall(zlib.decompress(snapshots[name]).decode()))
            runs.executemany("DELETE FROM snapshots WHERE snapshot_id = ?", [[name] for name in unused])
        runs.execute("COMMIT")
        return _values(runs, "SELECT run_id FROM runs")


def _prune_index(index: sqlite3.Connection, gone: set[str], before: str) -> None:
    index.execute("CREATE TEMP TABLE gone (run_id TEXT PRIMARY KEY)")
    index.executemany("INSERT INTO gone VALUES (?)", [[run_id] for run_id in gone])
    for table, condition, values in (
        (
            "event_logs",
            f"(run_id IN gone OR run_id = '' AND timestamp < ?) AND id NOT IN ({_LATEST_EVENTS})",
            [before],
        ),
        ("asset_check_executions", f"run_id IN gone AND id NOT IN ({_LATEST_CHECKS})", []),
        ("asset_event_tags", "event_id NOT IN (SELECT id FROM event_logs)", []),
    ):
        ids = [row for (row,) in index.execute(f"SELECT id FROM {table} WHERE {condition}", values)]
        # In short transactions, so that the first pruning of years of runs does not lock the UI out.
        for first in range(0, len(ids), _ROWS_AT_ONCE):
            listed = ", ".join(map(str, ids[first : first + _ROWS_AT_ONCE]))
            index.execute(f"DELETE FROM {table} WHERE id IN ({listed})")


@contextmanager
def _database(path: Path) -> Iterator[sqlite3.Connection]:
    """Deleted rows are overwritten, and the file shrinks once enough of it is free."""
    address = f"{path.absolute().as_uri()}?mode=rw"
    with closing(sqlite3.connect(address, _BUSY_S, isolation_level=None, uri=True)) as database:
        database.execute("PRAGMA secure_delete = ON")
        yield database
        [(free, pages)] = database.execute("SELECT * FROM pragma_freelist_count, pragma_page_count")
        if free > _FREE_SHARE * pages:
            database.execute("VACUUM")
        if database.total_changes:
            database.execute("PRAGMA busy_timeout = 1000")
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def _values(database: sqlite3.Connection, query: str) -> set[str]:
    return {value for (value,) in database.execute(query)}
