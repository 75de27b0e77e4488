"""CPU time and peak memory of `ems match` on San Francisco's taxis, files in to file out, beside fastmm.

    EMS_REAL_DATA=FOLDER python -m benchmarks.matching_speed

fastmm is charged only for its own preparation and matching, not for reading or writing files. The run needs
about 8 GB of temporary disk.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pandas as pd


class Usage(NamedTuple):
    cpu_s: float
    peak_gb: float
    stdout: str


def measure(*arguments: str | Path, **variables: str) -> Usage:
    """Run a Python module in a process of its own."""
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | variables
    with tempfile.TemporaryFile("w+") as stdout:
        process = subprocess.Popen([sys.executable, "-m", *arguments], env=environment, stdout=stdout)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{arguments[0]} failed")
        stdout.seek(0)
        return Usage(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9, stdout.read())


def write_copies(gps: Path, folder: Path, copies: int) -> Path:
    """The same traces again under other vehicle ids, in one file."""
    fixes = pd.read_parquet(gps)
    cabs = fixes["cab"].astype(str)
    parts = [fixes.assign(cab=cabs + f"-{copy}") for copy in range(copies)]
    pd.concat(parts).to_parquet(folder / "copies.parquet", index=False)
    return folder / "copies.parquet"


def main() -> None:
    city = Path(os.environ["EMS_REAL_DATA"], "san_francisco")
    roads, gps = city / "roads.parquet", city / "gps.parquet"
    peer = measure("benchmarks.matching_fastmm", roads, gps)
    parts_s = json.loads(peer.stdout.splitlines()[-1])
    peer_s = sum(parts_s.values())
    print(f"fastmm: {peer_s:.1f} CPU-s, {parts_s['preparation_s']:.1f} to prepare; {peer.peak_gb:.2f} GB")

    with tempfile.TemporaryDirectory() as folder:

        def match(label: str, fixes: Path) -> float:
            files = "--roads", roads, "--gps", fixes, "--output", Path(folder, "matched.csv")
            ours = measure("ems", "match", *files, NUMBA_CACHE_DIR=folder)
            print(f"{label}: {ours.cpu_s:.1f} CPU-s; {ours.peak_gb:.2f} GB", flush=True)
            return ours.cpu_s

        match("ems match, first run, which compiles", gps)
        once_s = match("ems match", gps)
        print(f"  {once_s / peer_s:.2f} of fastmm's time", flush=True)
        tenfold_s = match("ems match, ten times the fixes", write_copies(gps, Path(folder), 10))
        print(f"  {tenfold_s / once_s:.1f} times the time")


if __name__ == "__main__":
    main()
