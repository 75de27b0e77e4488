"""Which pairs get a time, and which a reason."""

import numpy as np
import pandas as pd
import pytest

from ems_features.network.pair_routes import PairRouter
from ems_features.network.segments import build_segments
from ems_features.network.settings import TravelSettings
from ems_features.network.travel_times import build_router


def answers_to(roads, lon_lat, destinations):
    segments, settings = build_segments(roads), TravelSettings()
    router, periods = build_router(segments, None, settings)
    (from_lon, from_lat), (to_lon, to_lat) = lon_lat([(0, 0)] * len(destinations)), lon_lat(destinations)
    pairs = pd.DataFrame({"from_lon": from_lon, "from_lat": from_lat, "to_lon": to_lon, "to_lat": to_lat})
    pairs = pairs.assign(depart_at=pd.Timestamp("2024-03-04", tz="UTC"), reason=pd.Series(dtype="str"))
    pair_router = PairRouter(
        segments=segments, router=router, periods=periods, timezone="UTC", settings=settings
    )
    return pair_router.route(pairs)


def test_an_island_has_no_route_but_a_field_a_yard_and_a_one_way_exit_have(draw, grid, lon_lat):
    island, yard = [(1200, 0), (1200, 200)], [(0, 300), (50, 300)]
    roads = draw([*grid(3), island, yard], one_way=[[(200, 200), (200, 900)]])
    answers = answers_to(roads, lon_lat, [(1210, 100), (700, 0), (0, 300), (200, 900)])
    exit_s = 20 + np.hypot(200, 700) * 3.6 / 20  # leaving the road at (0, 200)
    assert answers["travel_s"].tolist() == pytest.approx([np.nan, 110, 38, exit_s], abs=0.1, nan_ok=True)
    assert answers["reason"].dropna().to_dict() == {
        0: "the destination is on a road that is cut off from the others"
    }


def test_a_field_has_a_route_where_there_are_no_islands(draw, grid, lon_lat):
    assert answers_to(draw(grid(3)), lon_lat, [(700, 0)])["travel_s"][0] == pytest.approx(110, abs=0.1)
