"""The hierarchy against Dijkstra's search, on random towns with one-way streets, loops and islands."""

import numpy as np
import pytest

from ems_features.network import router as routing
from ems_features.network.segments import build_segments


@pytest.mark.parametrize("seed", range(6))
def test_times_and_routes_are_those_of_a_plain_search(draw, grid, lon_lat, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    lines = [line[:: rng.choice([1, -1])] for line in grid(9) if rng.random() < 0.85]
    is_one_way = rng.random(len(lines)) < 0.3
    odd = [[(0, 0), (50, -40), (100, 0)], [(0, 0), (-50, 0), (-50, -50), (0, 0)], [(2000, 0), (2100, 0)]]
    two_way, one_way = (np.array(lines)[mask].tolist() for mask in (~is_one_way, is_one_way))
    segments = build_segments(draw([*two_way, *odd], one_way))
    router = routing.Router(segments, rng.uniform(1, 30, (3, len(segments))), fixed_s=20)
    points = np.vstack([rng.uniform(-50, 850, (60, 2)), 100 * rng.integers(9, size=(10, 2))])
    places = router.snap(*lon_lat(np.vstack([points, points[:20] + 9])))
    origin, destination = np.divmod(np.arange(90 * 90), 90)
    periods = rng.integers(3, size=len(origin))

    def answers():
        routes = router.routes(places.take(origin), places.take(destination), periods)
        towards_few = router.matrix(places, places.take(slice(40)), period=2)
        return routes, router.travel_s(routes, periods), router.matrix(places, places, period=1), towards_few

    _, *expected = answers()
    monkeypatch.setattr(routing, "_HIERARCHY_NODES", 0)
    monkeypatch.setattr(routing, "_HIERARCHY_SEARCHES", 0)
    monkeypatch.delattr(routing.search, "fill_matrix")
    monkeypatch.delattr(routing.search, "trace_pairs")
    routes, *found = answers()
    for times_s, expected_s in zip(found, expected, strict=True):
        np.testing.assert_allclose(times_s, expected_s, rtol=1e-6)

    # Steps of no length at a route's ends only say which road the door lies on.
    driven = routes.to_share > routes.from_share
    steps = segments.iloc[routes.segment[driven]]
    follows = np.diff(routes.route[driven]) == 0
    assert (steps["to_node"].to_numpy()[:-1] == steps["from_node"].to_numpy()[1:])[follows].all()
