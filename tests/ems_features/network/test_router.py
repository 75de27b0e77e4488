import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra

from ems_features.errors import InputError
from ems_features.network.router import Router
from ems_features.network.segments import build_segments

BLOCK = [[(0, 0), (1000, 0)], [(1000, 0), (1000, 500)], [(1000, 500), (0, 500)], [(0, 500), (0, 0)]]


def at_ten_metres_a_second(roads):
    """Off the road, five."""
    segments = build_segments(roads)
    return Router(segments, segments["length_m"] / 10, off_road_kmh=18)


def test_round_a_one_way_block_by_hand(draw, lon_lat):
    router = at_ten_metres_a_second(draw(one_way=BLOCK))
    places = router.snap(*lon_lat([(200, -50), (700, 100), (1020, 400)]))

    assert places.off_road_m == pytest.approx([50, 100, 20], abs=0.01)
    assert places.off_road_s == pytest.approx([10, 20, 4], abs=0.01)
    assert places.node.tolist() == [0, 1, 2]
    expected = [
        [0, 10 + 50 + 20, 10 + 120 + 4],
        [20 + 250 + 10, 0, 20 + 70 + 4],
        [4 + 180 + 10, 4 + 230 + 20, 0],
    ]
    np.testing.assert_allclose(router.matrix(places, places), expected, atol=0.01)


def test_a_place_on_a_junction_uses_every_road_there(draw, lon_lat):
    router = at_ten_metres_a_second(draw(one_way=BLOCK))
    corners = router.snap(*lon_lat([(0, 0), (1000, 0)]))
    np.testing.assert_allclose(router.matrix(corners, corners), [[0, 100], [200, 0]], atol=0.01)


def test_the_far_side_of_a_finely_cut_divided_road_serves(draw, lon_lat):
    east = [[(x, 0), (x + 5, 0)] for x in range(0, 1000, 5)]
    router = at_ten_metres_a_second(draw(one_way=[*east, [(1000, 0), (1000, 20), (0, 20), (0, 0)]]))
    places = router.snap(*lon_lat([(802, -10), (302, -10)]))
    assert router.matrix(places, places)[0, 1] == pytest.approx(6 + 50 + 6, abs=0.01)


def test_places_pass_over_roads_that_are_not_connected(draw, lon_lat):
    router = at_ten_metres_a_second(draw([[(400, -200), (600, -200)]], BLOCK))
    places = router.snap(*lon_lat([(500, -190), (500, -50_000)]))
    assert places.off_road_m == pytest.approx([190, 50_000], rel=1e-4)
    trees = router.trees_to(places)
    assert np.isinf(trees.remaining_s[:, :2]).all()
    assert (trees.next_node[:, :2] == -1).all()


def test_trees_by_hand(draw, lon_lat):
    router = at_ten_metres_a_second(draw(one_way=BLOCK))
    trees = router.trees_to(router.snap(*lon_lat([(200, -50)])))
    assert trees.next_node.tolist() == [[-1, 2, 3, 0]]
    assert trees.remaining_s[0] == pytest.approx([30, 230, 180, 80], abs=0.01)
    assert trees.remaining_m[0] == pytest.approx([250, 2250, 1750, 750], abs=0.01)
    corners = lon_lat([line[0] for line in BLOCK])
    np.testing.assert_allclose([router.node_lon, router.node_lat], corners)


def scipy_times(segments, segment_s, places):
    """Times among nodes, then origins, then destinations, on a graph with a node at every snapped point."""
    nodes, count = segments[["from_node", "to_node"]].to_numpy().max() + 1, len(places.lon)
    joins = np.argwhere(places.option_segment >= 0)
    first_join = nodes + 2 * count
    graph = np.full((first_join + len(joins),) * 2, np.inf)
    stops = [[(0.0, tail), (1.0, head)] for tail, head in segments[["from_node", "to_node"]].to_numpy()]
    for join, (place, option) in enumerate(joins, start=first_join):
        off_road_s = places.option_off_road_m[place, option] * 3.6 / 20
        graph[nodes + place, join] = graph[join, nodes + count + place] = off_road_s
        stops[places.option_segment[place, option]].append((places.option_share[place, option], join))
    for seconds, along in zip(segment_s, stops, strict=True):
        for share, here in along:
            for later, there in along:
                if later >= share:
                    graph[here, there] = min(graph[here, there], (later - share) * seconds + 1e-7)
    times = dijkstra(graph)
    arrivals = slice(nodes + count, first_join)
    between = times[nodes : nodes + count, arrivals]
    np.fill_diagonal(between, 0)
    return between, times[:nodes, arrivals].T


@pytest.mark.parametrize("seed", range(5))
def test_random_towns_agree_with_scipy(draw, grid, lon_lat, seed):
    random = np.random.default_rng(seed)
    lines = [line[:: random.choice([1, -1])] for line in random.permutation(grid(8))]
    segments = build_segments(draw(lines[:40], lines[40:100]))
    segment_s = random.uniform(2, 60, (2, len(segments)))
    router = Router(segments, segment_s)
    places = router.snap(*lon_lat(random.uniform(-80, 780, (60, 2))))
    expected = [scipy_times(segments, seconds, places) for seconds in segment_s]
    connected = segments["from_node"][segments["is_connected"]].unique()

    for period, (between, from_nodes) in enumerate(expected):
        np.testing.assert_allclose(router.matrix(places, places, period=period), between, atol=1e-3)
        backward = router.matrix(places, places.take(slice(7)), period=period)
        np.testing.assert_allclose(backward, between[:, :7], atol=1e-3)
        trees = router.trees_to(places, period=period)
        np.testing.assert_allclose(trees.remaining_s[:, connected], from_nodes[:, connected], atol=1e-3)

        steps = segments.assign(step_s=segment_s[period]).set_index(["from_node", "to_node"])["step_s"]
        place, node = np.nonzero(trees.next_node >= 0)
        after = trees.next_node[place, node]
        step_s = trees.remaining_s[place, node] - trees.remaining_s[place, after]
        np.testing.assert_allclose(step_s, steps.loc[list(zip(node, after, strict=True))], atol=1e-3)

    origin, destination = random.integers(60, size=(2, 2000))
    periods = random.integers(2, size=2000)
    np.testing.assert_allclose(
        router.pairs(places.take(origin), places.take(destination), periods),
        np.array([between for between, _ in expected])[periods, origin, destination],
        atol=1e-3,
    )


def test_no_places_give_empty_answers(draw, lon_lat):
    router = at_ten_metres_a_second(draw(BLOCK))
    none, one = router.snap([], []), router.snap(*lon_lat([(1, 1)]))
    assert router.matrix(none, one).shape == (0, 1)
    assert router.matrix(one, none).shape == (1, 0)
    assert router.pairs(none, none, []).shape == (0,)


def test_mistakes_are_refused(draw, lon_lat):
    with pytest.raises(InputError, match="there and back"):
        at_ten_metres_a_second(draw(one_way=BLOCK[:3]))
    with pytest.raises(ValueError, match="finite"):
        Router(build_segments(draw(one_way=BLOCK)), [1, 1, np.nan, 1])
    router = at_ten_metres_a_second(draw(BLOCK))
    with pytest.raises(InputError, match="Place 2"):
        router.snap([10, np.nan], [50, 50])
    place = router.snap(*lon_lat([(1, 1)]))
    with pytest.raises(ValueError, match="Periods"):
        router.pairs(place, place, [1])
