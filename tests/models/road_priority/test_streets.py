import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from shapely import LineString

from ems_features.road_features import locate_segments
from models.road_priority.neighbours import NO_SEGMENT, trace_streets


@pytest.fixture
def segments():
    """A street runs east through nodes 0 to 3, two-way at first. A fast road leaves node 2 to the north."""
    places = np.array([(0, 0), (1, 0), (2, 0), (3, 0), (2, 1)]) / 1000
    ends = [(0, 1), (1, 2), (2, 3), (2, 4), (1, 0)]
    frame = gpd.GeoDataFrame(
        pd.DataFrame(ends, columns=["from_node", "to_node"]).assign(
            segment_id=range(5),
            length_m=100.0,
            road_class=["street", "street", "street", "fast", "street"],
            class_speed_kmh=[30.0, 30, 30, 60, 30],
            opposite_segment_id=pd.array([4, None, None, None, 0], dtype="Int64"),
        ),
        geometry=[LineString(places[list(pair)]) for pair in ends],
    )
    return frame.join(locate_segments(frame))


def test_headings_and_middles(segments):
    np.testing.assert_allclose(segments["end_heading_deg"], [90, 90, 90, 0, -90], atol=0.01)
    assert segments["x_m"][1] - segments["x_m"][0] == pytest.approx(111, abs=1)


def test_a_walk_keeps_straight_on_and_never_turns_back(segments):
    streets = trace_streets(segments)
    assert streets.ahead.segment[0, :3].tolist() == [1, 2, NO_SEGMENT]
    assert streets.ahead.distance_m[0, :2].tolist() == [100, 200]
    assert streets.behind.segment[:, 0].tolist() == [NO_SEGMENT, 0, 1, NO_SEGMENT, NO_SEGMENT]
    assert streets.street.tolist() == [0, 0, 0, 1, 0]


def test_junctions_ahead(segments):
    junctions = trace_streets(segments).ahead.junctions
    # Arms; crossing and onward speed; metres to the street's end, to 3 arms, to 4 arms, to a faster road.
    assert junctions[0].tolist() == [2, 0, 30, 250, 150, 250, 150]
    assert junctions[1].tolist() == [3, 60, 30, 150, 50, 150, 50]
