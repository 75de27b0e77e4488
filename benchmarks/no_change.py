"""The time of `ems run` when nothing has changed: `python -m benchmarks.no_change CONFIG STORE`."""

import subprocess
import sys
import time
from statistics import median

TARGET_S = 10


def timed_run(config: str, store: str) -> float:
    started = time.perf_counter()
    command = [sys.executable, "-m", "ems", "run", "-c", config, f"--set=store={store}"]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started


if __name__ == "__main__":
    first_s, *later_s = (timed_run(*sys.argv[1:]) for _ in range(6))
    print(f"Bringing the store up to date: {first_s:.1f} s")
    print(f"Nothing changed: median {median(later_s):.1f} s, most {max(later_s):.1f} s; target {TARGET_S} s")
