"""Refusing traces that do not belong to the roads, before any time is spent on them."""

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Records
from ems_features.compiled import kernel
from ems_features.errors import InputError
from ems_features.geo import LocalPlane, distance_m
from ems_features.matching.candidates import MAX_CANDIDATES, find_candidates
from ems_features.matching.graph import ArcGraph
from ems_features.matching.records import OBSERVATION, STATE
from ems_features.matching.settings import Limits

SAMPLE_FIXES = 20_000
_LEAST_SHARE_NEAR = 0.01


def require_overlap(fixes: pd.DataFrame, graph: ArcGraph, plane: LocalPlane, limits: Limits) -> None:
    """Raise an `InputError` unless some share of the fixes is near a road."""
    if fixes.empty:
        raise InputError("There are no GPS fixes to match. Check gps.path, gps.keep and the rejected rows.")
    sample = fixes.iloc[:: 1 + len(fixes) // SAMPLE_FIXES]
    lon, lat = sample["lon"].to_numpy(dtype=float), sample["lat"].to_numpy(dtype=float)
    share = _share_near(lon, lat, graph, plane, limits)
    if share >= _LEAST_SHARE_NEAR:
        return
    if _share_near(lat, lon, graph, plane, limits) >= _LEAST_SHARE_NEAR:
        raise InputError(
            "The GPS fixes have longitude and latitude swapped: they lie on the roads only when the two are "
            "exchanged. Exchange lon and lat in gps.columns."
        )
    centre = LocalPlane.around(lon, lat)
    apart_km = float(distance_m(centre.lon, centre.lat, plane.lon, plane.lat)) / 1000
    raise InputError(
        f"The GPS fixes lie nowhere near the roads: {share:.1%} are within {limits.search_radius_m:g} m "
        f"of one. They centre on longitude {centre.lon:.3f}, latitude {centre.lat:.3f}, "
        f"{apart_km:,.0f} km from the roads' centre at {plane.lon:.3f}, {plane.lat:.3f}. "
        "Check that both files cover the same region, and check gps.columns, gps.crs and roads.crs."
    )


def _share_near(lon: Floats, lat: Floats, graph: ArcGraph, plane: LocalPlane, limits: Limits) -> float:
    places = np.zeros(len(lon), OBSERVATION)
    places["x"], places["y"] = plane.to_metres(lon, lat)
    return _count_near(graph, places[np.isfinite(places["x"])], limits) / len(lon)


@kernel
def _count_near(graph: ArcGraph, places: Records, limits: Limits) -> int:
    states = np.empty(MAX_CANDIDATES, STATE)
    count = 0
    for place in places:
        count += find_candidates(graph, place, limits, states) > 0
    return count
