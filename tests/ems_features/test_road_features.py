import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from ems_features.geo import LocalPlane, distance_m
from ems_features.ingest.parsing.poi_categories import POI_CATEGORIES
from ems_features.network.segments import build_segments
from ems_features.road_features import MAX_TORTUOSITY, POI_COLUMNS, RoadFeatureSettings, build_road_features

PLANE = LocalPlane(10.0, 60.0)
LINES_M = {
    "main": [(0, 0), (150, 0)],
    "bend": [(150, 0), (450, 0), (450, 400)],
    "north": [(0, 0), (0, 300)],
    "south": [(0, 0), (0, -300)],
    "loop": [(0, 300), (50, 350), (-50, 350), (0, 300)],
}


@pytest.fixture(scope="module")
def segments():
    lines = [shapely.linestrings(*PLANE.to_degrees(*np.transpose(line))) for line in LINES_M.values()]
    roads = gpd.GeoDataFrame({"road_id": list(LINES_M)}, geometry=lines, crs=4326)
    return build_segments(
        roads.assign(
            road_class="a", is_oneway=roads["road_id"] == "south", length_m=np.nan, class_speed_kmh=30.0
        )
    )


def test_shape_and_junctions_by_hand(segments):
    features = build_road_features(segments, None, RoadFeatureSettings())
    by_road = features.groupby(segments["road_id"])[["connections", "tortuosity"]].mean()
    assert by_road["connections"].to_dict() == {"main": 3, "bend": 1, "north": 4, "south": 2, "loop": 1}
    assert by_road["tortuosity"][["main", "bend", "loop"]].tolist() == pytest.approx([1, 1.4, MAX_TORTUOSITY])
    assert features[list(POI_COLUMNS)].isna().all(axis=None)


def test_poi_counts_equal_a_plain_loop(segments):
    rng = np.random.default_rng(0)
    places = np.column_stack([rng.uniform(-150, 500, (2, 600)), [0, 0], [75, 0]])  # on a node; near both ends
    lon, lat = PLANE.to_degrees(*places)
    category = [*rng.choice([*POI_CATEGORIES[:-1], None], 600), *POI_CATEGORIES[:2]]
    pois = pd.DataFrame({"lon": lon, "lat": lat, "category": category})
    features = build_road_features(segments, pois, RoadFeatureSettings())
    for line, counts in zip(segments.geometry, features[list(POI_COLUMNS)].to_numpy(), strict=True):
        near = np.minimum(*(distance_m(*line.coords[end], lon, lat) for end in (0, -1))) <= 100
        assert counts.tolist() == [(near & (pois["category"] == name)).sum() for name in POI_CATEGORIES]
