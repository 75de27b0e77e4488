"""The size of Dagster's history over many daily runs, before its retention is reached and after.

python -m benchmarks.run_history [--runs N] [--days N]

Each run is `ems run --job daily` on one more file of calls. Between two runs, the dates in the history are
moved a day back.
"""

import argparse
import io
import sqlite3
import sys
import tempfile
from contextlib import closing, redirect_stderr
from datetime import date, timedelta
from pathlib import Path

from pipelines.cli.run import run_in_terminal
from pipelines.config.file import ConfigFile

_CONFIG = """timezone = "America/Chicago"
calls.path = "calls"
evaluation = {train_days = 1, test_days = 1}
"""
_DATES = (
    ("runs.db", "runs", "update_timestamp"),
    ("runs/index.db", "event_logs", "timestamp"),
)


def export_day(folder: Path, number: int) -> None:
    day = date(2024, 4, 1) + timedelta(number)
    rows = [f"{number}-{n},{day} {8 + n}:15,-86.7{n},36.1{n}" for n in range(10)]
    (folder / f"{day}.csv").write_text("\n".join(["call_id,received_at,lon,lat", *rows, ""]), "utf-8")


def pass_a_day(home: Path) -> None:
    for file, table, column in _DATES:
        with closing(sqlite3.connect(home / "history" / file)) as database, database:
            database.execute(f"UPDATE {table} SET {column} = datetime({column}, '-1 day')")


def sizes_mb(runs: int, days: int) -> list[float]:
    """Of the history, after each run."""
    sizes = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "ems.toml").write_text(_CONFIG, "utf-8")
        (folder / "calls").mkdir()
        export_day(folder / "calls", 0)
        for run in range(runs):
            export_day(folder / "calls", run + 1)
            with redirect_stderr(io.StringIO()):
                run_in_terminal(ConfigFile.locate(folder, [f"storage.run_history_days={days}"]), (), "daily")
            home = folder / "store" / "dagster"
            sizes.append(sum(path.stat().st_size for path in home.rglob("*") if path.is_file()) / 1e6)
            pass_a_day(home)
    return sizes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("--days", type=int, default=30)
    chosen = parser.parse_args()
    if chosen.runs <= chosen.days + 1 or chosen.days < 2:
        parser.error("--days must be at least 2, and --runs at least 2 more")
    sizes = sizes_mb(chosen.runs, chosen.days)
    full = sizes[chosen.days - 1]
    growth = (full - sizes[0]) / (chosen.days - 1)
    print("MB after each run:", *(f"{size:.1f}" for size in sizes))
    print(
        f"Until the retention of {chosen.days} days is reached: {growth:.2f} MB more a run, to {full:.1f} MB."
    )
    largest = max(sizes[chosen.days :])
    print(f"After that: at most {largest:.1f} MB, a ratio of {largest / full:.2f}.")
    if largest > 1.25 * full:
        sys.exit("The history goes on growing.")


if __name__ == "__main__":
    main()
