"""Routes, their times and their lines."""

import numpy as np
import pytest
import shapely

from ems_features.geo import LocalPlane
from ems_features.network.router import Router
from ems_features.network.routes import RouteDrawer
from ems_features.network.segments import build_segments

PLANE = LocalPlane(10.0, 50.0)


def in_metres(line):
    return np.column_stack(PLANE.to_metres(*shapely.get_coordinates(line).T))


@pytest.mark.parametrize(
    ("points", "travel_s"),
    [
        ([(20, -40), (20, 0), (100, 0), (100, 100), (200, 100), (200, 140)], 2 * 7.2 + 28),
        ([(70, 0), (100, 0), (100, 30)], 6),
        ([(100, 30), (100, 0), (70, 0)], 6),
        ([(0, 0), (100, 0), (100, 100), (300, 100)], 40),
        ([(50, 50), (50, 50)], 0),
    ],
)
def test_a_route_runs_from_door_to_door_round_the_bends(draw, lon_lat, points, travel_s):
    segments = build_segments(draw([[(0, 0), (100, 0), (100, 100)], [(100, 100), (300, 100)]]))
    router = Router(segments, segments["length_m"] / 10)
    origin, destination = router.snap(*lon_lat(points[0])), router.snap(*lon_lat(points[-1]))
    routes = router.routes(origin, destination)
    assert router.travel_s(routes) == pytest.approx([travel_s], abs=0.05)
    [line] = RouteDrawer(segments).draw(routes, origin, destination)
    assert in_metres(line) == pytest.approx(np.array(points), abs=0.2)


def test_a_route_chosen_on_another_cost_is_timed_with_expected_speeds(draw, lon_lat):
    segments = build_segments(draw([[(0, 0), (400, 0)], [(0, 0), (0, 300), (400, 300), (400, 0)]]))
    router = Router(segments, [segments["length_m"] / 10, segments["length_m"] / 5])
    ends = router.snap(*lon_lat([(0, 0)] * 2)), router.snap(*lon_lat([(400, 0)] * 2))
    cost_s = np.where(segments["road_id"] == "1", 1.0, 50.0)
    assert router.travel_s(router.routes(*ends, [0, 1]), [0, 1]) == pytest.approx([40, 80])
    assert router.travel_s(router.routes(*ends, [0, 1], cost_s=cost_s), [0, 1]) == pytest.approx([100, 200])
    with pytest.raises(ValueError, match="finite"):
        router.routes(*ends, cost_s=cost_s * np.nan)


def test_random_routes_are_unbroken_and_take_the_time_of_the_search(draw, grid, lon_lat):
    random = np.random.default_rng(0)
    lines = grid(7)
    is_one_way = random.random(len(lines)) < 0.3
    two_way, one_way = ([lines[i] for i in np.flatnonzero(mask)] for mask in (~is_one_way, is_one_way))
    segments = build_segments(draw(two_way, one_way))
    router = Router(segments, random.uniform(5, 40, (3, len(segments))))
    points = random.uniform(-50, 650, (2, 3000, 2))
    points[:, :500] = points[:, :500].round(-2)
    origins, destinations = (router.snap(*lon_lat(side)) for side in points)
    periods = random.integers(0, 3, 3000)

    routes = router.routes(origins, destinations, periods)
    expected_s = router.pairs(origins, destinations, periods)
    assert router.travel_s(routes, periods) == pytest.approx(expected_s, abs=1e-3)
    drawn = RouteDrawer(segments).draw(routes, origins, destinations)
    drawn_m = [shapely.LineString(in_metres(line)).length for line in drawn]
    assert drawn_m == pytest.approx(routes.total(segments["length_m"]) + routes.off_road_m, abs=1)
