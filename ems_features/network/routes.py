"""Routes as parts of segments: summing a quantity along them, and drawing them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray

from ems_features.arrays import Floats, Ints
from ems_features.geo import LocalPlane
from ems_features.network.search import RouteEnds
from ems_features.network.snapping import Places

_DECIMALS = 6  # a decimetre


class Routes(NamedTuple):
    """The steps of many routes, each route's together and in driving order."""

    route: Ints
    """By step: the number of its route."""
    segment: Ints
    from_share: Floats
    """By step: how far along the segment it starts, from 0 to 1."""
    to_share: Floats
    off_road_m: Floats
    """By route: the two straight lines between the doors and the road."""

    @classmethod
    def from_traces(cls, segments: Sequence[Ints], ends: RouteEnds) -> "Routes":
        """From what `trace_pairs` returns and writes. All but a route's first and last steps are whole."""
        step_count, shares, off_road_m = ends
        segment = np.concatenate(segments)
        from_share, to_share = np.zeros(len(segment)), np.ones(len(segment))
        moves = step_count > 0
        last = np.cumsum(step_count)[moves] - 1
        first = last + 1 - step_count[moves]
        from_share[first], to_share[first], from_share[last], to_share[last] = shares[moves].T
        return cls(np.arange(len(step_count)).repeat(step_count), segment, from_share, to_share, off_road_m)

    def total(self, by_segment: ArrayLike, periods: ArrayLike = 0) -> Floats:
        """Sum a time or a length, given as [segment] or [period, segment], over each route's roads."""
        period = np.broadcast_to(np.asarray(periods, dtype=np.int64), len(self.off_road_m))
        whole = np.atleast_2d(by_segment)[period[self.route], self.segment]
        driven = whole * (self.to_share - self.from_share)
        return np.bincount(self.route, driven, minlength=len(self.off_road_m)).astype(float)


class RouteDrawer:
    """Turns routes into lines from door to door, in longitude and latitude."""

    def __init__(self, segments: gpd.GeoDataFrame) -> None:
        lon_lat, segment = shapely.get_coordinates(segments.geometry.to_numpy(), return_index=True)
        self._lon, self._lat = np.ascontiguousarray(lon_lat.T)
        x, y = LocalPlane.around(self._lon, self._lat).to_metres(self._lon, self._lat)
        is_first = np.diff(segment, prepend=-1) != 0
        piece_m = np.where(is_first, 0, np.hypot(np.diff(x, prepend=0), np.diff(y, prepend=0)))
        along_m = np.cumsum(piece_m)
        share = (along_m - along_m[is_first][segment]) / np.bincount(segment, piece_m)[segment]
        self._vertex_mark = _mark(segment, share)

    def draw(self, routes: Routes, origins: Places, destinations: Places) -> NDArray[Any]:
        """A LineString for each route; that from a place to itself has no length."""
        start, end = _mark(routes.segment, routes.from_share), _mark(routes.segment, routes.to_share)
        # Each step takes the vertices from the last before it to the first after it, pulled in to its ends.
        low = np.searchsorted(self._vertex_mark, start, side="right") - 1
        count = np.maximum(np.searchsorted(self._vertex_mark, end) - low, 0) + 1
        step = np.arange(len(count)).repeat(count)
        vertex = low[step] + np.arange(len(step)) - (np.cumsum(count) - count)[step]
        mark = np.clip(self._vertex_mark[vertex], start[step], end[step])

        lon = np.concatenate([origins.lon, np.interp(mark, self._vertex_mark, self._lon), destinations.lon])
        lat = np.concatenate([origins.lat, np.interp(mark, self._vertex_mark, self._lat), destinations.lat])
        pairs = np.arange(len(origins.lon))
        route = np.concatenate([pairs, routes.route[step], pairs])
        order = np.argsort(route, kind="stable")
        points = np.column_stack([lon, lat])[order].round(_DECIMALS)
        return np.asarray(shapely.remove_repeated_points(shapely.linestrings(points, indices=route[order])))


def _mark(segment: Ints, share: Floats) -> Floats:
    """Lay all segments along one axis, with gaps between, so that one search or interpolation serves all."""
    return np.asarray(2 * segment + np.clip(share, 0, 1).round(8))
