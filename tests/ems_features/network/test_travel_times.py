import h3
import numpy as np
import pandas as pd
import pytest
import shapely

from ems_features.errors import InputError
from ems_features.network.segments import build_segments
from ems_features.network.settings import TravelSettings
from ems_features.network.travel_times import (
    build_router,
    nearest_stations,
    snap_facilities,
    travel_time_table,
)
from ems_features.zones import ZoneSettings, build_zones, zone_ids

SETTINGS = TravelSettings()


@pytest.fixture
def street(draw):
    """Eastward 10 m/s by day and 20 by night; westward always 5."""
    speeds = pd.DataFrame(
        {
            "segment_id": [1, 0, 0, 1],
            "period": ["day", "day", "night", "night"],
            "speed_kmh": [18, 36, 72, 18],
        }
    )
    return build_router(build_segments(draw([[(0, 0), (1000, 0)]])), speeds, SETTINGS)


@pytest.fixture
def named(lon_lat):
    def frame(id_column, **points):
        lon, lat = lon_lat(list(points.values()))
        return pd.DataFrame({id_column: list(points), "name": list(points), "lon": lon, "lat": lat})

    return frame


def test_the_table_holds_every_pair_in_every_period(street, named):
    table = travel_time_table(*street, named("place_id", w=(100, 0), e=(900, 0)), SETTINGS)
    assert table.drop(columns="travel_s").to_numpy().tolist() == [
        [origin, destination, period]
        for period in ("day", "night")
        for origin in "we"
        for destination in "we"
    ]
    assert table["travel_s"].tolist() == pytest.approx([0, 80, 160, 0, 0, 40, 160, 0], abs=0.01)


def test_without_learned_speeds_class_speeds_apply(draw):
    router, periods = build_router(build_segments(draw([[(0, 0), (1000, 0)]])), None, SETTINGS)
    assert periods == ("all",)
    np.testing.assert_allclose(router.segment_s, [[100, 100]])


def test_a_table_too_large_is_refused(street, named):
    with pytest.raises(InputError, match=r"8 travel times.*zones\.resolution"):
        travel_time_table(*street, named("place_id", w=(0, 0), e=(9, 0)), TravelSettings(max_table_rows=7))


def test_the_nearest_station_is_by_time_towards_the_call(street, named):
    stations, calls = named("station_id", e=(1000, 0), w=(0, 0)), named("call_id", a=(600, 100), b=(900, 0))
    nearest = nearest_stations(street[0], stations, calls, SETTINGS)
    assert nearest["station_id"].tolist() == ["w", "e"]
    assert nearest["travel_s"].tolist() == pytest.approx([(60 + 30) / 2 + 18, 20], abs=0.01)
    assert nearest["off_road_m"].tolist() == pytest.approx([100, 0], abs=0.05)


def test_facilities_far_from_the_roads_are_named_with_a_remedy(street, named):
    stations = named("station_id", near=(0, 10), remote=(0, 9000))
    with pytest.raises(
        InputError, match=r"1 of 2 stations: remote \(9.0 km\).*stations\.crs.*max_off_road_m"
    ):
        snap_facilities(street[0], stations, SETTINGS, section="stations")
    swapped = stations[:1].rename(columns={"lon": "lat", "lat": "lon"})
    with pytest.raises(InputError, match="look swapped"):
        snap_facilities(street[0], swapped, SETTINGS, section="hospitals")


def test_zones_cover_a_long_road_between_its_vertices_and_the_places_beside_it(draw, lon_lat):
    road = draw([[(0, 0), (9000, 2000)]]).geometry
    lon, lat = lon_lat([(0, 5000)])
    zones = build_zones(road, lon, lat, ZoneSettings())

    assert shapely.union_all(zones.geometry).covers(road[0])
    off_the_road = zones[~zones.intersects(road[0])]
    assert off_the_road["zone_id"].tolist() == [h3.latlng_to_cell(lat[0], lon[0], 8)]
    assert zone_ids(zones["lon"], zones["lat"], 8).tolist() == zones["zone_id"].tolist()


def test_every_kind_of_answer_spends_half_the_fixed_time_at_each_door(draw, lon_lat):
    segments = build_segments(draw([[(0, 0), (1000, 0)]]))
    speeds = pd.DataFrame({"segment_id": [0, 1], "period": "all", "speed_kmh": 36, "fixed_s": 20.0})
    router, _ = build_router(segments, speeds, SETTINGS)
    # 50 m off the road take 9 s. The last two places join the road at the same node.
    places = router.snap(*lon_lat([(200, 50), (700, 0), (1000, 0), (1050, 0)]))
    assert places.off_road_s == pytest.approx([19, 10, 10, 19], abs=0.05)

    origins, destinations = places.take([0, 1, 0, 2]), places.take([1, 0, 0, 3])
    by_hand = pytest.approx([19 + 50 + 10, 10 + 50 + 19, 0, 10 + 19], abs=0.1)
    assert router.pairs(origins, destinations) == by_hand
    assert router.matrix(origins, destinations).diagonal() == by_hand
    assert router.travel_s(router.routes(origins, destinations)) == by_hand
    # From a node, a unit is already on the road.
    assert sorted(router.trees_to(places.take(0)).remaining_s[0]) == pytest.approx([39, 99], abs=0.1)
    assert build_router(segments, None, SETTINGS)[0].fixed_s == 0
