"""Where a place joins the roads."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from ems_features.arrays import Floats, Ints
from ems_features.errors import InputError
from ems_features.geo import LocalPlane

MAX_OPTIONS = 4
# Segments this much farther than the nearest also serve: the other side of a divided road, a corner.
_OPTION_MARGIN_M = 30.0
# From farther away than this, looking for more than the nearest segment would scan the whole map.
_STRAY_M = 20_000.0
# A point this close to an end of its segment is at the node, and may use every road that meets there.
_AT_NODE_M = 0.05


class Places(NamedTuple):
    """Places snapped to the roads. The `option_` arrays are [place, option], nearest first."""

    lon: Floats
    lat: Floats
    off_road_m: Floats
    """Distance to the nearest point of the connected roads."""
    off_road_s: Floats
    """Time between the door and the road. A router adds half of its fixed time per drive."""
    node: Ints
    """The nearer end of the nearest segment."""
    option_segment: Ints
    """-1 once the options run out."""
    option_share: Floats
    """How far along the segment the place joins it, from 0 to 1."""
    option_off_road_m: Floats

    def take(self, rows: ArrayLike | slice) -> "Places":
        """The places picked by indices, a mask or a slice."""
        index = rows if isinstance(rows, slice) else np.atleast_1d(np.asarray(rows))
        return Places._make(np.ascontiguousarray(part[index]) for part in self)


class Snapper:
    """A spatial index of the segments in the largest strongly connected part."""

    def __init__(self, segments: gpd.GeoDataFrame) -> None:
        self._segment = np.flatnonzero(segments["is_connected"])
        if len(self._segment) == 0:
            raise InputError(
                "No road can be driven there and back. Check that roads.columns.oneway names the right "
                "column, and that lines share a vertex where they meet."
            )
        connected = segments.iloc[self._segment]
        self._ends = connected[["from_node", "to_node"]].to_numpy(dtype=np.int64)
        self._plane = LocalPlane.around_shapes(connected.geometry.to_numpy())
        self._lines = self._plane.project(connected.geometry.to_numpy())
        self._drawn_m = shapely.length(self._lines)
        self._tree = shapely.STRtree(self._lines)

    def snap(self, lon: ArrayLike, lat: ArrayLike, *, off_road_kmh: float = 20) -> Places:
        """Find up to `MAX_OPTIONS` points where each place joins the roads.

        Raises `InputError` if a place is not a longitude and a latitude.
        """
        lon, lat = np.array(lon, dtype=float).ravel(), np.array(lat, dtype=float).ravel()
        _check_coordinates(lon, lat)
        # Calls come from the same addresses again and again.
        spots, spot_of_place = np.unique(lon + 1j * lat, return_inverse=True)
        options = _best_options(self._candidates(spots.real, spots.imag))

        def by_place(column: str, missing: float) -> Floats:
            values = np.full((len(spots), MAX_OPTIONS), missing, dtype=float)
            values[options["spot"], options["rank"]] = options[column]
            return values[spot_of_place]

        off_road_m = by_place("off_road_m", np.inf)
        return Places(
            lon=lon,
            lat=lat,
            off_road_m=off_road_m[:, 0].copy(),
            off_road_s=off_road_m[:, 0] * 3.6 / off_road_kmh,
            node=by_place("node", -1)[:, 0].astype(np.int64),
            option_segment=by_place("segment", -1).astype(np.int64),
            option_share=by_place("share", 0),
            option_off_road_m=off_road_m,
        )

    def _candidates(self, lon: Floats, lat: Floats) -> pd.DataFrame:
        """The nearest point of every segment that is about as near to a spot as the nearest."""
        points = shapely.points(*self._plane.to_metres(lon, lat))
        nearest, nearest_m = self._tree.query_nearest(points, return_distance=True, all_matches=False)
        is_stray = nearest_m > _STRAY_M
        reach_m = np.where(is_stray, 0, nearest_m + _OPTION_MARGIN_M)
        nearby = self._tree.query(points, predicate="dwithin", distance=reach_m)
        spot, line = np.hstack([nearby, nearest[:, is_stray]])

        along_m = shapely.line_locate_point(self._lines[line], points[spot])
        share = along_m / self._drawn_m[line]
        at_node = np.minimum(along_m, self._drawn_m[line] - along_m) < _AT_NODE_M
        return pd.DataFrame(
            {
                "spot": spot,
                "segment": self._segment[line],
                "share": np.where(at_node, share.round(), share),
                "at_node": at_node,
                "node": self._ends[line, (share > 0.5).astype(int)],
                "off_road_m": shapely.distance(self._lines[line], points[spot]),
            }
        )


def _best_options(candidates: pd.DataFrame) -> pd.DataFrame:
    """Rank each spot's candidates: the nearest, then roads that pass by, then nodes.

    Nodes come last because on a finely cut road they would crowd out the other carriageway.
    """
    # Rounding keeps the two directions of a street level, whatever the floating-point noise.
    ranked = candidates.assign(rounded_m=candidates["off_road_m"].round(3))
    ranked = ranked.sort_values(["spot", "rounded_m", "segment"])
    ranked = ranked[~(ranked["at_node"] & ranked.duplicated(["spot", "at_node", "node"]))]
    ranked = ranked.assign(is_spare=ranked["at_node"] & ranked.duplicated("spot"))
    ranked = ranked.sort_values(["spot", "is_spare", "rounded_m", "segment"])
    ranked = ranked.assign(rank=ranked.groupby("spot").cumcount())
    return ranked[ranked["rank"] < MAX_OPTIONS]


def _check_coordinates(lon: Floats, lat: Floats) -> None:
    if len(lon) != len(lat):
        raise ValueError(f"There are {len(lon)} longitudes but {len(lat)} latitudes")
    wrong = np.flatnonzero(~((np.abs(lon) <= 180) & (np.abs(lat) <= 90)))
    if len(wrong):
        raise InputError(
            f"Place {wrong[0] + 1} is at ({lon[wrong[0]]}, {lat[wrong[0]]}), which is not a longitude and "
            "a latitude in degrees. Fill in missing coordinates, and check that the two are not swapped."
        )
