import numpy as np
import pytest
import shapely

from ems_features.errors import InputError
from ems_features.network.segments import build_segments


def test_whole_streets_are_cut_where_they_share_a_vertex_and_share_out_their_length(draw):
    roads = draw([[(0, 0), (50, 0), (100, 0), (400, 0)]], [[(100, -50), (100, 0), (100, 50)]])
    segments = build_segments(roads.assign(length_m=[800, np.nan]))

    assert segments["road_id"].tolist() == list("000011")
    assert segments["length_m"].tolist() == pytest.approx([200, 200, 600, 600, 50, 50])
    assert segments["from_node"].tolist() == [0, 1, 1, 2, 3, 1]
    assert segments["to_node"].tolist() == [1, 0, 2, 1, 1, 4]
    assert segments["opposite_segment_id"].fillna(-1).tolist() == [1, 0, 3, 2, -1, -1]
    assert segments["is_connected"].tolist() == [True] * 4 + [False] * 2
    assert segments.geometry[1] == segments.geometry[0].reverse()
    assert segments.geometry[0].coords[:] == roads.geometry[0].coords[:3]


def test_lines_that_cross_without_a_shared_vertex_do_not_meet(draw):
    segments = build_segments(draw([[(0, 0), (100, 0)], [(50, -50), (50, 50)]]))
    assert segments["from_node"].tolist() == [0, 1, 2, 3]
    assert segments["is_connected"].sum() == 2


def test_in_a_file_cut_at_junctions_a_shared_vertex_is_a_bridge_unless_a_road_stops_there(draw, grid):
    main = [(0, 0), (-100, 0), (-200, 0), (-300, 0), (-400, 0)]
    over = [(-100, -50), (-100, 0), (-100, 50)]
    under_in_two = [[(-200, -50), (-200, 0)], [(-200, 0), (-200, 50)]]
    side_street = [(-300, 0), (-300, 50)]
    segments = build_segments(draw([main, over, *under_in_two, side_street, *grid(7)]))

    connected = segments.groupby("road_id")["is_connected"].all()
    assert connected[list("01234")].tolist() == [True, False, False, False, True]
    assert segments.query("road_id == '0'")["length_m"].tolist() == pytest.approx([300, 300, 100, 100])


def test_coincident_one_way_lines_are_opposites_and_a_detour_between_the_same_nodes_is_not(draw):
    street = [(0, 0), (50, 10), (100, 0)]
    segments = build_segments(draw(one_way=[street, [(100, 0), (50, -40), (0, 0)], street[::-1]]))
    assert segments["opposite_segment_id"].fillna(-1).tolist() == [2, -1, 0]


def test_multi_part_lines_loops_and_repeated_vertices(draw):
    loop = [(0, 0), (0, 30), (-40, 30), (0, 0)]
    roads = draw([[(0, 0), (0, 0), (100, 0)], [(200, 0), (500, 0)], loop, [(7, 7), (7, 7)]])
    roads.loc[0, ["geometry", "length_m"]] = shapely.MultiLineString(list(roads.geometry[:2])), 800
    segments = build_segments(roads.drop(index=1))

    assert segments["road_id"].tolist() == list("000022")
    assert segments["length_m"].tolist() == pytest.approx([200, 200, 600, 600, 120, 120])
    assert segments["opposite_segment_id"].tolist() == [1, 0, 3, 2, 5, 4]


@pytest.mark.parametrize("lines", [[], [[(7, 7), (7, 7)]]])
def test_roads_without_length_are_refused(draw, lines):
    with pytest.raises(InputError, match="no line"):
        build_segments(draw(lines))


def test_a_loose_end_that_just_misses_another_is_joined_to_it(draw):
    slips = [[(0, 0), (100, 0)], [(100.4, 0), (200, 0)], [(200, 0), (300, 0)], [(200, 0.6), (200, 90)]]
    stub, apart = [(0, 0), (-0.5, 0)], [(303, 0), (400, 0)]
    segments = build_segments(draw([*slips, stub, apart]))

    assert segments.groupby("road_id")["is_connected"].all().tolist() == [True] * 5 + [False]
    assert segments.geometry[0].coords[-1] == segments.geometry[2].coords[0]


@pytest.mark.parametrize(("gap_m", "is_joined"), [(0, True), (0.2, True), (-0.2, True), (0.8, False)])
@pytest.mark.parametrize("blocks", [0, 7])
def test_a_dead_end_that_touches_the_side_of_a_line_is_a_junction(draw, grid, gap_m, is_joined, blocks):
    main, sides = [(0, 0), (-400, 0)], [[(x, 80), (x, gap_m)] for x in (-300, -100)]
    segments = build_segments(draw([main, *sides, *grid(blocks)]))
    assert segments["is_connected"].all() == is_joined
    expected = [100, 200, 100] if is_joined else [400]
    assert segments.query("road_id == '0'")["length_m"][::2].tolist() == pytest.approx(expected, abs=0.02)


def test_a_junction_among_roads_drawn_once_in_each_direction(draw):
    main, side = [(0, 0), (400, 30)], [(100, 80), (100, 7.6)]
    segments = build_segments(draw(one_way=[main, main[::-1], side, side[::-1]]))
    assert segments["is_connected"].tolist() == [True] * 6
    assert segments["opposite_segment_id"].notna().all()


def test_overpasses_are_not_taken_for_junctions(draw):
    over_in_two = [[(100, -50), (100, 0)], [(100, 0), (100, 50)]]
    assert len(build_segments(draw([[(0, 0), (400, 0)], *over_in_two]))) == 6
    roads = draw([[(0, 0), (400, 0)], [(100, 50), (100, 0)]])
    assert len(build_segments(roads.assign(road_class=["motorway", "residential"]))) == 4
    assert len(build_segments(roads.assign(road_class=["motorway", "motorway_link"]))) == 6


def test_a_lone_near_miss_in_a_well_drawn_layer_is_chance(draw):
    stubs = [[(x, 500), (x, 550)] for x in range(0, 3000, 10)]
    roads = draw([[(0, 0), (400, 0)], [(100, 50), (100, 0.3)], [(300, 50), (300, 0)], *stubs])
    lengths_m = build_segments(roads).query("road_id == '0'")["length_m"]
    assert lengths_m[::2].tolist() == pytest.approx([300, 100], abs=0.02)
