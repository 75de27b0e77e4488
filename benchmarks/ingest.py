"""CPU time and peak memory of reading generated calls and fixes from CSV, beside DuckDB's `read_csv`.

python benchmarks/ingest.py [--calls 1000000] [--fixes 10000000]
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import duckdb

from ems_features.ingest.settings import CallSettings, GpsSettings
from ems_features.ingest.sources.calls import read_calls
from ems_features.ingest.sources.gps import read_fixes

_PLACE = "round(-87 + hash(i) % 50000 / 1e5, 5) AS lon, round(36 + hash(-i) % 40000 / 1e5, 5) AS lat"
_CALLS = f"""
    SELECT i AS call_id, 'M' || i % 40 AS unit_id, chr((65 + i % 5)::INT) AS priority, {_PLACE},
        TIMESTAMP '2020-01-01' + to_seconds(i * 90) AS received_at,
        received_at + to_seconds(60) AS dispatched_at, received_at + to_seconds(480) AS on_scene_at
    FROM range($1) AS t(i)"""
_FIXES = f"""
    SELECT 'M' || i % 100 AS vehicle_id, TIMESTAMP '2020-01-01' + to_seconds(i // 100 * 20) AS time, {_PLACE}
    FROM range($1) AS t(i)"""


def ingest_calls(path: Path) -> None:
    read_calls(CallSettings(path=path, priorities=list("EDCBA")), timezone="America/Chicago")


def ingest_fixes(path: Path) -> None:
    read_fixes(GpsSettings(path=path), timezone="America/Chicago")


def duckdb_read_csv(path: Path) -> None:
    duckdb.execute("SET enable_progress_bar = false")
    duckdb.execute("CREATE TABLE rows AS FROM read_csv(?)", [str(path)])


def measure(read: Callable[[Path], None], path: Path) -> str:
    start = time.process_time()
    read(path)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"{read.__name__:16} {time.process_time() - start:5.1f} CPU s, peak {peak_gb:.2f} GB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=1_000_000)
    parser.add_argument("--fixes", type=int, default=10_000_000)
    sizes = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        for query, rows, ingest in [(_CALLS, sizes.calls, ingest_calls), (_FIXES, sizes.fixes, ingest_fixes)]:
            duckdb.execute(f"COPY ({query}) TO $2 (FORMAT csv)", [rows, str(path)])
            for read in (ingest, duckdb_read_csv):
                with multiprocessing.get_context("spawn").Pool(1) as fresh_process:
                    print(f"{rows:>11,} rows  {fresh_process.apply(measure, (read, path))}")


if __name__ == "__main__":
    main()
