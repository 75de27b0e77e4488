"""The engine beside the tests' SimPy model, on the same generated calls.

python -m benchmarks.simulator_speed
"""

import time

import numpy as np

from models.policies import simple
from models.simulator.policy import Policy
from models.simulator.simulation import simulate
from tests.models import simpy_model
from tests.models.line_world import all_calls, line_world, poisson_calls

STATIONS, HOSPITALS, UNITS, CALLS = list(range(500, 20_001, 500)), [3200, 9100, 14_900], 20, 20_000


def compare(*, en_route: bool) -> None:
    arrivals = poisson_calls(np.random.default_rng(0), CALLS, gap_s=300)
    world = line_world(stations=STATIONS, hospitals=HOSPITALS, calls=arrivals, dispatch_en_route=en_route)
    calls, start = all_calls(world), np.arange(UNITS) * 2
    for name, score in (("nearest_station", simple.by_drive), ("least_ambulances", simple.by_fewest_units)):
        policy = Policy(score, None, start)
        simulate(world, calls[:10], policy)  # compiles
        plain_calls = simpy_model.as_dicts(calls, arrivals[:, 1])
        service = simpy_model.Service(
            stations=STATIONS,
            hospitals=HOSPITALS,
            start=start,
            choose=getattr(simpy_model, name),
            en_route=en_route,
        )
        began = time.process_time()
        ours_s = simulate(world, calls, policy).response_s.mean()
        between = time.process_time()
        theirs_s = np.mean([call["on_scene_s"] - call["received_s"] for call in service.run(plain_calls)])
        our_rate, their_rate = CALLS / (between - began), CALLS / (time.process_time() - between)
        print(
            f"{name:17} en route {en_route!s:5}  engine {our_rate:9,.0f} calls/s, SimPy {their_rate:6,.0f}: "
            f"{our_rate / their_rate:4.0f} times.  Mean response {ours_s:.1f} s and {theirs_s:.1f} s"
        )


if __name__ == "__main__":
    compare(en_route=False)
    compare(en_route=True)
