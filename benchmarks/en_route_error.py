"""How far the simulator's estimate of a drive from the road or a scene is from routing it.

python -m benchmarks.en_route_error CONFIG STORE [KEY=VALUE ...], after `ems run` has filled that store.

The drives are those of the units that a replay of the test days really sends, so an estimate that is short by
chance counts as often as it wins a dispatch.
"""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.stores import stage_run
from models.simulator import dispatch, travel
from models.simulator.simulation import Simulation
from models.simulator.state import NOBODY, Decision, Status
from pipelines.stages.shared.service import Service, load_service, service_settings

REPLICATIONS = 3


def estimated_drives(service: Service) -> list[tuple[float, float, int, int, float, float]]:
    """Each one's start (lon, lat), site and period, the time to that start, and the estimate."""
    world, router, drives = service.world, service.router, []
    start = service.training().start(world.fleet.sizes[0])
    for calls in service.trial(REPLICATIONS).draws:
        simulation, answer = Simulation(world, calls, start, asks_who_goes=True), NOBODY
        while (decision := simulation.step(answer)) != Decision.DONE:
            clock, units = simulation.clock, simulation.board.units
            if decision == Decision.UNIT_FREE:
                answer = int(units["home"][clock["unit"]])
                continue
            answer, call = (
                simulation.call_kernel(dispatch.nearest_unit, int(clock["call"]))[0],
                int(clock["call"]),
            )
            unit, site = units[answer], int(calls["site"][call])
            estimated_s = simulation.call_kernel(_estimate_s, answer, site)
            if unit["status"] == Status.TO_STATION and (node := unit["next_node"]) != NOBODY:
                lead_s = simulation.call_kernel(_to_junction_s, answer) / world.drives.posting_factor
                # The router adds time for pulling out, which a moving unit has already spent.
                place = router.node_lon[node], router.node_lat[node]
                drives.append((*place, site, clock["period"], lead_s - router.fixed_s / 2, estimated_s))
            elif unit["status"] == Status.FREE and unit["facility"] == NOBODY and unit["site"] != site:
                scene = service.calls.iloc[unit["site"]]
                drives.append((scene["lon"], scene["lat"], site, clock["period"], 0.0, estimated_s))
    return drives


def _estimate_s(state, unit, site):
    return travel.time_to_site(state, state.board.units[unit], site)


def _to_junction_s(state, unit):
    return travel.follow_route(state, state.board.units[unit])


def main(config_path: str, store: str, *overrides: str) -> None:
    config, run = stage_run(config_path, store, *overrides)
    service = load_service(run, service_settings(config))
    rules = service.world.rules.model_copy(update={"dispatch_en_route": True})
    service = replace(service, world=replace(service.world, rules=rules))
    lon, lat, site, period, lead_s, estimated_s = np.array(estimated_drives(service)).T
    router, calls = service.router, service.calls.iloc[site.astype(int)]
    routed_s = lead_s + router.pairs(router.snap(lon, lat), router.snap(calls["lon"], calls["lat"]), period)
    error_s = estimated_s - routed_s
    print(
        f"{config.name}: {len(error_s):,} drives, mean {routed_s.mean():.0f} s; mean error "
        f"{error_s.mean():+.1f} s (± {1.96 * error_s.std() / np.sqrt(len(error_s)):.1f}), mean absolute "
        f"error {np.abs(error_s).mean():.1f} s"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
