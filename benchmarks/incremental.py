"""Adding one day of GPS to San Francisco, beside a run from scratch, and whether the tables are the same.

python -m benchmarks.incremental [--daily] [--set KEY=VALUE]...

By default both runs stop at the travel times. With --daily, a whole run is set beside the daily job.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import duckdb
import pandas as pd

from benchmarks.timed_runs import san_francisco, timed_run
from warehouse.schema import literal

_ZONE = "America/Los_Angeles"
_TABLES = (
    *("gps_fixes", "fix_days", "ingest_counts", "rejected_rows", "matched_fixes", "matched_paths"),
    *("matched_days", "road_speeds", "travel_time_errors", "travel_times"),
)


def export_days(folder: Path) -> Path:
    """Write a file for each local day, and return the latest that is no smaller than the median."""
    fixes = pd.read_parquet(san_francisco() / "gps.parquet")
    day = pd.to_datetime(fixes["epoch"], unit="s", utc=True).dt.tz_convert(_ZONE).dt.date
    folder.mkdir()
    for name, rows in fixes.groupby(day):
        rows.to_parquet(folder / f"{name}.parquet", index=False)
    counts = day.value_counts()
    return folder / f"{max(counts.index[counts >= counts.median()])}.parquet"


def differing_tables(one: Path, other: Path) -> list[str]:
    with duckdb.connect() as connection:
        for name, store in (("one", one), ("other", other)):
            connection.execute(f"ATTACH {literal(str(store / 'ems.duckdb'))} AS {name} (READ_ONLY)")
        sql = "(FROM one.{0} EXCEPT ALL FROM other.{0}) UNION ALL (FROM other.{0} EXCEPT ALL FROM one.{0})"
        return [table for table in _TABLES if connection.sql(sql.format(table)).limit(1).fetchall()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--daily", action="store_true")
    parser.add_argument("--set", action="append", default=[])
    chosen = parser.parse_args()
    config = san_francisco() / "ems.toml"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        options = [f"--set={override}" for override in (f"gps.path={folder / 'gps'}", *chosen.set)]
        options += [] if chosen.daily else ["--select=travel_times"]
        new_day = export_days(folder / "gps")
        waiting = new_day.rename(folder / new_day.name)
        # This run also compiles whatever has not been, so that neither timed run does.
        timed_run(config, folder / "grown", *options)
        waiting.rename(new_day)
        added = timed_run(config, folder / "grown", *options, *(["--job=daily"] if chosen.daily else []))
        print(f"Adding {new_day.stem}: {added}", flush=True)
        scratch = timed_run(config, folder / "scratch", *options)
        print(f"From scratch: {scratch}")
        print(f"Ratio: {added.wall_s / scratch.wall_s:.2f}, in CPU time {added.cpu_s / scratch.cpu_s:.2f}")
        if differing := differing_tables(folder / "grown", folder / "scratch"):
            sys.exit(f"These tables differ: {', '.join(differing)}")
        print(f"The same rows in {', '.join(_TABLES)}.")


if __name__ == "__main__":
    main()
