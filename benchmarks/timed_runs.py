"""`ems run` in a process of its own, with its time and memory."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_gb: float
    stages_s: dict[str, float]

    def __str__(self) -> str:
        stages = ", ".join(f"{name} {seconds:.1f}" for name, seconds in self.stages_s.items())
        return f"{self.wall_s:.1f} s, {self.cpu_s:.1f} CPU s, peak {self.peak_gb:.2f} GB ({stages})"


def san_francisco() -> Path:
    return Path(os.environ["EMS_REAL_DATA"]).resolve() / "san_francisco"


def timed_run(config: Path, store: Path, *options: str) -> Cost:
    command = [sys.executable, "-m", "ems", "run", "-c", str(config), f"--set=store={store}", *options]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        assert process.stdout
        log = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(log)
    stages_s = {
        name: float(seconds) for name, seconds in re.findall(r"^(\w+) +([\d.]+) s ", log, re.MULTILINE)
    }
    return Cost(
        time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20, stages_s
    )
