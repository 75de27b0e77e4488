"""The speed of `ems.recommend`, and its agreement with the simulator, on the states of simulated test days.

python -m benchmarks.recommend CONFIG STORE [KEY=VALUE]...
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import ems
from benchmarks.stores import stage_run
from models.policies.registry import METHODS
from models.simulator.draws import draw_calls
from models.simulator.simulation import simulate
from pipelines.serving.published import load_published_service
from pipelines.stages.shared.stored_policies import read_parameters
from tests.models.live_replay import follow_advice
from warehouse.snapshots import LINK_NAME
from warehouse.tables.policies import POLICIES

TARGET_MS = 5
DAYS = 2


def main(config_path: str, store: str, *overrides: str) -> None:
    config, run = stage_run(config_path, store, *overrides)
    service, overrides = load_published_service(config), (f"store={store}", *overrides)
    sites = service.world.sites_between(*service.test_day_edges_s[[0, DAYS]])
    calls, size = draw_calls(service.world, sites, np.random.default_rng(0)), max(service.world.fleet.sizes)
    training, states, times_ms = service.training(), [], []

    def timed(state: dict, name: str | None) -> dict:
        started = time.perf_counter()
        answer = ems.recommend(state, config_path, overrides=overrides, policy=name)
        times_ms.append(1000 * (time.perf_counter() - started))
        states.append(state)
        return answer

    print(f"{size} units, {len(calls)} calls; target {TARGET_MS} ms")
    print(f"{'policy':18}{'calls':>6}{'moves':>6}{'same':>6}{'median':>8}{'p99':>8}{'first':>8}")
    for (name, fleet_size), parameters in read_parameters(run.read(POLICIES)).items():
        if fleet_size == size and name != "random":
            times_ms.clear()
            policy = METHODS[name].build(training, size, parameters)
            advised, followed = follow_advice(
                service, calls, policy, lambda state, name=name: timed(state, name)
            )
            compiled = simulate(service.world, calls, policy, logs_postings=True)
            is_same = advised.postings.tolist() == compiled.postings.tolist()
            median, p99 = np.quantile(times_ms[1:], [0.5, 0.99])
            figures = f"{median:8.2f}{p99:8.2f}{times_ms[0]:8.0f}"
            print(f"{name:18}{len(times_ms):6}{followed['move_ups']:6}{is_same!s:>6}{figures}")

    # A new date is how a new snapshot shows.
    os.utime(Path(store, LINK_NAME))
    timed(states[-1], name)
    print(f"The first call on a new snapshot with the same models: {times_ms[-1]:.0f} ms")
    command = [sys.executable, "-m", "ems", "recommend", "-", "-c", config_path]
    command += [f"--set={override}" for override in overrides]
    started = time.perf_counter()
    subprocess.run(command, input=json.dumps(states[-1]), text=True, check=True, capture_output=True)
    print(f"The whole command: {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
