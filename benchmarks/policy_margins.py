"""`gain_network` against its nearest rival at each fleet size, and the time of one of its decisions.

python -m benchmarks.policy_margins CONFIG STORE [KEY=VALUE ...], after `ems run` has filled that store.
"""

import sys
import time

import pandas as pd

from benchmarks.stores import stage_run
from ems_features.local_time import wall_clock
from models.evaluation.replay import compare
from models.policies.registry import METHODS
from models.simulator.simulation import simulate
from pipelines.stages.shared.service import load_service, service_settings
from pipelines.stages.shared.stored_policies import read_parameters
from warehouse.tables.policies import POLICIES, SIMULATED_CALLS

OURS = "gain_network"


def main(config_path: str, store: str, *overrides: str) -> None:
    config, run = stage_run(config_path, store, *overrides)
    calls = run.read(SIMULATED_CALLS, ["policy", "fleet_size", "received_at", "response_s", "is_on_time"])
    calls["day"] = pd.factorize(wall_clock(calls["received_at"], config.timezone).normalize())[0]
    for size, fleet in calls.groupby("fleet_size"):
        replays = dict(iter(fleet.groupby("policy")))
        ours = replays.pop(OURS)
        changes = {name: compare(ours, other)["mean_response_change_s"] for name, other in replays.items()}
        rival = max(changes, key=lambda name: changes[name].low)
        change_s, low_s, high_s = changes[rival]
        print(f"{size} units: {change_s:+.1f} s ({low_s:+.1f} to {high_s:+.1f}) against {rival}")

    service = load_service(run, service_settings(config))
    training, size = service.training(), service.world.fleet.sizes[0]
    policy = METHODS[OURS].build(training, size, read_parameters(run.read(POLICIES))[OURS, size])
    draws = service.trial(1).draws[0]
    simulate(service.world, draws[:10], policy)  # compiles
    began = time.process_time()
    simulate(service.world, draws, policy)
    print(f"One call, with all its decisions: {(time.process_time() - began) / len(draws) * 1000:.3f} ms")


if __name__ == "__main__":
    main(*sys.argv[1:])
