"""How far the simulator's estimate of a drive from the road is from routing it.

python -m benchmarks.en_route_error CONFIG STORE, after `ems run` has filled that store.
"""

import sys

import numpy as np

from benchmarks.stores import stage_run
from pipelines.stage_support.service import load_service, service_settings
from pipelines.stages.network import load_router

PAIRS = 3000


def main(config_path: str, store: str) -> None:
    config, run = stage_run(config_path, store)
    service, (router, _) = load_service(run, service_settings(config)), load_router(run, config.travel)
    geography, points = service.world.geography, service.world.sites.points
    # Units are where calls are, and are sent to calls nearby.
    first, second = np.random.default_rng(0).integers(len(points), size=(2, 50 * PAIRS))
    nodes, doors = geography.nodes[points["node"][first]], points[second]
    straight_m = np.hypot(nodes["x"] - doors["x"], nodes["y"] - doors["y"])
    pace = geography.zone_pace[geography.route_period, nodes["zone"], doors["zone"]]
    near = np.flatnonzero(straight_m < 4000)[:PAIRS]
    estimated_s = (pace * straight_m + doors["off_road_s"])[near]
    node, calls = nodes["node"][near], service.calls.iloc[second[near]]
    origins = router.snap(router.node_lon[node], router.node_lat[node])
    routed_s = router.pairs(origins, router.snap(calls["lon"], calls["lat"]), geography.route_period)
    error_s = estimated_s - routed_s
    print(
        f"{config.name}: {len(near):,} drives under 4 km, mean {routed_s.mean():.0f} s; "
        f"mean error {error_s.mean():+.1f} s, mean absolute error {np.abs(error_s).mean():.1f} s"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
