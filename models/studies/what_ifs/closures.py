"""Closing roads: which segments go, what stays connected, and which places are cut off."""

import difflib
from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ems_features.arrays import Bools
from ems_features.errors import InputError
from ems_features.geo import LocalPlane
from ems_features.network.router import Router
from models.studies.what_ifs.settings import Area, Scenario


def closed_segments(segments: gpd.GeoDataFrame, scenario: Scenario) -> Bools:
    """[segment]: whether the scenario closes it. Refuses an unknown road, and an area that holds none."""
    is_closed = _of_roads(segments["road_id"], scenario.close_roads)
    for number, area in enumerate(scenario.close_areas, start=1):
        is_inside = _touching(segments, area)
        if not is_inside.any():
            raise InputError(
                f"area {number} of close_areas touches no road. Give degrees, with the longitude first."
            )
        is_closed |= is_inside
    return is_closed


def still_connected(segments: gpd.GeoDataFrame, is_closed: Bools) -> Bools:
    """The largest part of the open roads that can be driven both ways."""
    ends = segments[["from_node", "to_node"]].to_numpy()
    is_open, (tail, head) = segments["is_connected"].to_numpy() & ~is_closed, ends.T
    graph = coo_array((np.ones(is_open.sum()), ends[is_open].T), shape=(ends.max() + 1,) * 2)
    part = connected_components(graph, connection="strong")[1]
    is_open &= part[tail] == part[head]
    if not is_open.any():
        raise InputError("the closures leave no road to drive on. Close fewer.")
    return np.asarray(is_open & (part[tail] == np.bincount(part[tail[is_open]]).argmax()))


def router_without(router: Router, segments: gpd.GeoDataFrame, is_closed: Bools) -> Router:
    """A router over the roads that stay open and connected; the same router if none is closed."""
    if not is_closed.any():
        return router
    return Router(
        segments.assign(is_connected=still_connected(segments, is_closed)),
        router.segment_s,
        off_road_kmh=router.off_road_kmh,
        fixed_s=router.fixed_s,
    )


def is_cut_off(places: pd.DataFrame, before: Router, after: Router, reach_m: float) -> Bools:
    """[place]: whether the closures leave it more than `reach_m` farther from a road.

    A router reaches any place across country, so that distance is the only sign of being cut off.
    """
    if places.empty or after is before:
        return np.zeros(len(places), dtype=bool)
    before_m, after_m = (router.snap(places["lon"], places["lat"]).off_road_m for router in (before, after))
    # The two routers measure on planes of their own, which differ by millimetres.
    return np.asarray(after_m - before_m > reach_m + 0.5)


def _of_roads(road_ids: pd.Series, wanted: Sequence[str]) -> Bools:
    """An id also stands for its repeats, `id#2` and so on."""
    file_ids = road_ids.str.replace(r"#\d+$", "", regex=True)
    known = {*road_ids, *file_ids}
    if unknown := [road for road in wanted if road not in known]:
        closest = ", ".join(map(repr, difflib.get_close_matches(unknown[0], sorted(known), cutoff=0)))
        raise InputError(
            f"close_roads names an unknown road, {unknown[0]!r}. Use a road_id of the table road_segments; "
            f"the closest are {closest}."
        )
    return np.array(road_ids.isin(wanted) | file_ids.isin(wanted))


def _touching(segments: gpd.GeoDataFrame, area: Area) -> Bools:
    lines = segments.geometry.to_numpy()
    if area.lon is None or area.lat is None:
        return np.asarray(shapely.intersects(lines, shapely.make_valid(shapely.Polygon(area.corners))))
    plane = LocalPlane(area.lon, area.lat)
    in_metres = shapely.transform(lines, lambda lon_lat: np.column_stack(plane.to_metres(*lon_lat.T)))
    return np.asarray(shapely.dwithin(in_metres, shapely.Point(0, 0), area.radius_m))
