"""Road networks drawn in metres."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

from ems_features.geo import WGS84, LocalPlane

PLANE = LocalPlane(10.0, 50.0)


def degrees(points):
    return PLANE.to_degrees(*np.array(points, dtype=float).reshape(-1, 2).T)


def draw_roads(two_way=(), one_way=()):
    """Roads named "0", "1", …, driven at 10 m/s."""
    lines = [*two_way, *one_way]
    return gpd.GeoDataFrame(
        {
            "road_id": [str(number) for number in range(len(lines))],
            "road_class": "residential",
            "is_oneway": [False] * len(two_way) + [True] * len(one_way),
            "length_m": [shapely.LineString(line).length for line in lines],
            "class_speed_kmh": 36.0,
        },
        geometry=[shapely.linestrings(*degrees(line)) for line in lines],
        crs=WGS84,
    )


def grid_lines(size):
    """The blocks of a square grid, 100 m apart, each its own line."""
    marks = range(0, 100 * size, 100)
    across = [[(x, y), (x + 100, y)] for x in marks[:-1] for y in marks]
    return across + [[start[::-1], end[::-1]] for start, end in across]


@pytest.fixture
def lon_lat():
    return degrees


@pytest.fixture
def draw():
    return draw_roads


@pytest.fixture
def grid():
    return grid_lines
