"""One more nightly file of calls after 1,000 of them, beside its cost after 30.

python -m benchmarks.nightly_calls [--nights 30 1000] [--repeats 3] [--restarting-ids] [--keep FOLDER]

Each cost is the median CPU time of a whole `ems run`, over several nights. The tables are then compared with
those of a run from scratch.
"""

import argparse
import statistics
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

from benchmarks.timed_runs import timed_run
from warehouse.schema import literal

_CALLS = 300
_FIRST_DAY = date(2021, 1, 1)
_OPTIONS = ("--select=calls", "--job=daily")
_TABLES = ("calls", "unit_responses", "call_files", "ingest_counts", "rejected_rows")
_CONFIG = """timezone = "America/Chicago"
[calls]
path = "calls"
keep = { "Unit Type" = ["Medic"] }
priorities = ["1", "2", "3"]
critical = ["1"]
[stations]
path = "stations.csv"
[evaluation]
train_days = 21
test_days = 7
[checks]
max_age_h = 0
"""


def export(folder: Path, night: int, *, restarting_ids: bool) -> None:
    """Write a day's calls, each with one or two ambulances and most with a fire engine."""
    rng, day = np.random.default_rng(night), _FIRST_DAY + timedelta(night)
    seconds = np.sort(rng.normal(15, 6, _CALLS) % 24 * 3600).astype(int)
    medics, engines = 1 + (rng.random(_CALLS) < 0.2), rng.random(_CALLS) < 0.7
    call = np.r_[np.repeat(np.arange(_CALLS), medics), np.flatnonzero(engines)]
    is_medic, count = np.arange(len(call)) < medics.sum(), len(call)
    priority = rng.integers(1, 4, _CALLS)[call]
    waits = rng.gamma(4, np.array([20, 12, 70, 220, 200, 300]), (count, 6))
    waits[:, 2] *= 0.7 + 0.2 * priority
    received = np.datetime64(day, "s") + seconds[call]
    times = pd.DataFrame(
        received[:, None] + waits.cumsum(axis=1).astype(int),
        columns=["Dispatched", "En Route", "On Scene", "Left Scene", "At Hospital", "Available"],
    )
    times.loc[~is_medic | (rng.random(count) < 0.3), ["Left Scene", "At Hospital"]] = pd.NaT
    rows = pd.DataFrame(
        {
            "Incident Number": call + 1 + (0 if restarting_ids else 21_000_000 + night * _CALLS),
            "Unit": np.char.add(np.where(is_medic, "M", "E"), rng.integers(1, 41, count).astype(str)),
            "Unit Type": np.where(is_medic, "Medic", "Engine"),
            "Priority": priority,
            "Received": received,
            **times,
            "Longitude": rng.normal(-86.78, 0.08, _CALLS).round(5)[call],
            "Latitude": rng.normal(36.16, 0.06, _CALLS).round(5)[call],
            "Caller": [f"Caller {night}-{number}" for number in call],
            "Phone": [f"615-555-{number:04}" for number in call],
            "Narrative": "Patient found at home, conscious and breathing; crew asked to use the side door",
        }
    )
    # A few calls a week could not be geocoded.
    rows.loc[(rng.random(_CALLS) < 0.002)[call], ["Longitude", "Latitude"]] = np.nan
    rows.iloc[np.argsort(call, kind="stable")].to_csv(folder / "calls" / f"{day}.csv", index=False)


def start_project(folder: Path, nights: int, *, restarting_ids: bool) -> None:
    (folder / "calls").mkdir(parents=True)
    (folder / "ems.toml").write_text(_CONFIG)
    places = np.random.default_rng(0).normal([-86.78, 36.16], [0.08, 0.06], (30, 2))
    pd.DataFrame(places, columns=["lon", "lat"]).to_csv(folder / "stations.csv", index_label="id")
    for night in range(nights):
        export(folder, night, restarting_ids=restarting_ids)
    print(f"Loading {nights:,} files: {timed_run(folder / 'ems.toml', folder / 'store')}", flush=True)


def differing_tables(one: Path, other: Path) -> list[str]:
    with duckdb.connect() as connection:
        for name, store in (("one", one), ("other", other)):
            connection.execute(f"ATTACH {literal(str(store / 'ems.duckdb'))} AS {name} (READ_ONLY)")
        sql = "(FROM one.{0} EXCEPT ALL FROM other.{0}) UNION ALL (FROM other.{0} EXCEPT ALL FROM one.{0})"
        return [table for table in _TABLES if connection.sql(sql.format(table)).limit(1).fetchall()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, nargs=2, default=[30, 1000])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--restarting-ids", action="store_true", help="Number each day's calls from 1.")
    parser.add_argument("--keep", type=Path, help="Make the projects in this folder, and leave them there.")
    chosen = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folders = {nights: (chosen.keep or Path(name)) / str(nights) for nights in chosen.nights}
        for nights, folder in folders.items():
            start_project(folder, nights, restarting_ids=chosen.restarting_ids)
        for turn, option in enumerate(reversed(_OPTIONS)):
            costs: dict[int, list[float]] = {nights: [] for nights in folders}
            for added in range(turn * chosen.repeats, (turn + 1) * chosen.repeats):
                for nights, folder in folders.items():
                    export(folder, nights + added, restarting_ids=chosen.restarting_ids)
                    costs[nights].append(timed_run(folder / "ems.toml", folder / "store", option).cpu_s)
            (few, few_s), (many, many_s) = ((nights, statistics.median(own)) for nights, own in costs.items())
            print(
                f"ems run {option}: {few_s:.2f} CPU s after {few:,} files, {many_s:.2f} after {many:,}; "
                f"ratio {many_s / few_s:.2f}",
                flush=True,
            )
        folder = folders[chosen.nights[-1]]
        print(f"From scratch: {timed_run(folder / 'ems.toml', folder / 'scratch')}")
        if differing := differing_tables(folder / "store", folder / "scratch"):
            sys.exit(f"These tables differ: {', '.join(differing)}")
        print(f"The same rows in {', '.join(_TABLES)}.")


if __name__ == "__main__":
    main()
