"""A point-in-time join of recent demand per zone, beside Feast's local offline stores.

    python benchmarks/point_in_time.py CONFIG STORE --feast-python FEAST_VENV/bin/python

The store must be a first load with no gaps in its calls. Feast needs an environment of its own, with
`feast[duckdb]`. It gets the easier task: the windows come ready summed (here, by pandas from the calls), only
where they change, and only for the days asked about. We sum them during the join.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ems
from pipelines.config.file import ConfigFile
from pipelines.config.schema import Config
from warehouse import frames
from warehouse.features.demand import WINDOWS
from warehouse.snapshots import open_published

SLOT = pd.Timedelta(minutes=30)
WEEK_SLOTS = 336


def workload(config: Config, *, row_count: int, days: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Random zones and times in the days after the first week, and the values that Feast looks them up in."""
    with open_published(config.store) as connection:
        calls = frames.fetch(connection, "SELECT zone_id, received_at FROM calls")
        zones = frames.fetch(connection, "SELECT zone_id FROM zones")["zone_id"].to_numpy()
        covered = frames.fetch(connection, "SELECT slot_start FROM demand_coverage ORDER BY ALL")
    slots = pd.DatetimeIndex(covered["slot_start"][: WEEK_SLOTS + days * 48])
    calls = calls[calls["received_at"] < slots[-1] + SLOT]
    counts = np.zeros((len(slots), len(zones)), dtype=np.int32)
    slot = np.maximum((calls["received_at"] - slots[0]) // SLOT, 0)
    np.add.at(counts, (slot, pd.Index(zones).get_indexer(calls["zone_id"])), 1)

    total = np.vstack([np.zeros_like(counts[:1]), counts.cumsum(axis=0, dtype=np.int32)])
    sums = {
        f"zone_{name}": total[WEEK_SLOTS:] - total[WEEK_SLOTS - length : -length]
        for name, length, _ in WINDOWS
    } | {"zone_calls_to_date": total[WEEK_SLOTS:]}
    is_change = np.any([np.diff(grid, axis=0, prepend=np.int32(-1)) != 0 for grid in sums.values()], axis=0)
    known_at = slots[WEEK_SLOTS - 1 :] + SLOT + pd.Timedelta(seconds=config.features.lag_s)
    when, where = np.nonzero(is_change)
    values = pd.DataFrame({"zone_id": zones[where], "known_at": known_at[when]})
    values = values.assign(**{name: grid[is_change].astype(np.int64) for name, grid in sums.items()})

    rng = np.random.default_rng(0)
    span_us = (known_at[-1] - known_at[0]) // pd.Timedelta(microseconds=1)
    times = known_at[0] + pd.to_timedelta(rng.choice(span_us, row_count, replace=False), unit="us")
    return pd.DataFrame({"zone_id": rng.choice(zones, row_count), "event_timestamp": times}), values


def run_feast(python: str, folder: Path, offline_store: str, timeout_s: float) -> tuple[float, float] | str:
    """Its wall and CPU seconds, or why it gave no answer."""
    command = [python, str(Path(__file__).with_name("point_in_time_feast.py")), str(folder), offline_store]
    environment = os.environ | {"FEAST_USAGE": "False"}
    try:
        done = subprocess.run(
            command,
            capture_output=True,
            text=True,
            env=environment,
            cwd=folder,
            timeout=timeout_s,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return f"no answer in {timeout_s:g} s"
    if done.returncode:
        return f"failed with status {done.returncode}: {done.stderr.strip()[-200:]}"
    wall_s, cpu_s = json.loads(done.stdout.splitlines()[-1])
    return wall_s, cpu_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("store")
    parser.add_argument("--feast-python", required=True)
    parser.add_argument("--offline-stores", nargs="*", default=["duckdb", "dask"])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--days", type=int, default=28)
    parser.add_argument("--timeout-s", type=float, default=600)
    options = parser.parse_args()

    overrides = [f"store={options.store}"]
    config = ConfigFile.locate(options.config, overrides).load()
    rows, values = workload(config, row_count=options.rows, days=options.days)
    print(f"{len(rows):,} rows; {len(values):,} values of {values['zone_id'].nunique():,} zones")
    get_features = ems.get_features
    started_s, started_cpu_s = time.perf_counter(), time.process_time()
    ours = get_features(rows, options.config, overrides=overrides, views=["demand"])
    our_s, our_cpu_s = time.perf_counter() - started_s, time.process_time() - started_cpu_s
    print(f"ems.get_features: {our_s:.2f} s ({our_cpu_s:.2f} s of CPU)", flush=True)

    names = list(values.columns[2:])
    expected = ours.sort_values("event_timestamp")[names].to_numpy(float)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows.to_parquet(folder / "rows.parquet")
        values.to_parquet(folder / "values.parquet")
        for offline_store in options.offline_stores:
            outcome = run_feast(options.feast_python, folder, offline_store, options.timeout_s)
            if isinstance(outcome, str):
                print(f"Feast, {offline_store}: {outcome}", flush=True)
                continue
            theirs = pd.read_parquet(folder / "answers.parquet").sort_values("event_timestamp")
            np.testing.assert_array_equal(theirs[names].to_numpy(float), expected)
            wall_s, cpu_s = outcome
            print(
                f"Feast, {offline_store}: {wall_s:.1f} s ({cpu_s:.1f} s of CPU), the same answers; we are "
                f"{wall_s / our_s:.1f} times as fast ({cpu_s / our_cpu_s:.1f} by CPU)",
                flush=True,
            )


if __name__ == "__main__":
    main()
