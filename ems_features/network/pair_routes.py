"""The time, and on request the route, for each of a user's pairs of places; or the reason why it has none."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ems_features.arrays import Bools, Floats
from ems_features.geo import LocalPlane
from ems_features.network.router import Places, Router
from ems_features.network.routes import RouteDrawer
from ems_features.network.settings import TravelSettings
from ems_features.periods import period_index
from ems_features.progress import Progress, silent

_PAIRS_AT_ONCE = 10_000
# A place this near a cut-off road, and that far from the connected ones, is on an island. Nearer to them,
# it is more likely in a car park or a yard whose entrance is not mapped.
_ON_ROAD_M = 100.0
_ISLAND_GAP_M = 300.0


def priority_cost_s(segments: pd.DataFrame, priorities: pd.DataFrame) -> Floats:
    """Return each segment's length over its priority speed, NaN if unknown: a cost, not a travel time."""
    priority_kmh = priorities.set_index("segment_id")["priority_kmh"].reindex(segments["segment_id"])
    return np.asarray(segments["length_m"].to_numpy() * 3.6 / priority_kmh.to_numpy(dtype=float))


@dataclass(frozen=True, kw_only=True)
class PairRouter:
    """Routes pairs in the period of their departure: the fastest way, or the cheapest by `cost_s`."""

    segments: gpd.GeoDataFrame
    router: Router
    periods: Sequence[str]
    timezone: str
    settings: TravelSettings
    cost_s: Floats | None = None

    def route(
        self, pairs: pd.DataFrame, *, with_geometry: bool = False, progress: Progress = silent
    ) -> pd.DataFrame:
        """For each row of `read_pairs`: `travel_s`, if asked `length_m` and `geometry`, or a `reason`."""
        readable = pairs[pairs["reason"].isna()]
        parts = []
        for first in range(0, len(readable), _PAIRS_AT_ONCE):
            parts.append(self._route_some(readable.iloc[first : first + _PAIRS_AT_ONCE], with_geometry))
            progress(min(first + _PAIRS_AT_ONCE, len(readable)), len(readable))
        columns = ["travel_s", *(["length_m", "geometry"] if with_geometry else []), "reason"]
        answers = pd.concat([*parts, pairs[["reason"]].dropna()])
        return answers.reindex(index=pairs.index, columns=columns)

    def _route_some(self, pairs: pd.DataFrame, with_geometry: bool) -> pd.DataFrame:
        origins = self.router.snap(pairs["from_lon"], pairs["from_lat"])
        destinations = self.router.snap(pairs["to_lon"], pairs["to_lat"])
        reason = self._why_far(origins, "origin").fillna(self._why_far(destinations, "destination"))
        is_near = reason.isna().to_numpy()
        origins, destinations = origins.take(is_near), destinations.take(is_near)
        period = period_index(pairs["depart_at"][is_near], self.timezone, self.periods)

        routes = self.router.routes(origins, destinations, period, cost_s=self.cost_s)
        answers = pd.DataFrame({"travel_s": self.router.travel_s(routes, period)}, pairs.index[is_near])
        if with_geometry and is_near.any():
            answers["length_m"] = routes.total(self.segments["length_m"]) + routes.off_road_m
            answers["geometry"] = self._drawer.draw(routes, origins, destinations)
        return answers.reindex(pairs.index).assign(reason=reason.array)

    def _why_far(self, places: Places, end: str) -> pd.Series:
        limit_m = self.settings.max_off_road_m
        is_far = places.off_road_m > limit_m
        reason = pd.Series(index=range(len(is_far)), dtype="str")
        reason[self._is_on_island(places)] = f"the {end} is on a road that is cut off from the others"
        reason[is_far] = (
            f"the {end} is over {limit_m:,.0f} m (travel.max_off_road_m) from the connected roads"
        )
        if len(rows := np.flatnonzero(is_far & (np.abs(places.lon) <= 90))):
            fits = self.router.snap(places.lat[rows], places.lon[rows]).off_road_m <= limit_m
            reason.iloc[rows[fits]] = f"the {end}'s longitude and latitude look swapped"
        return reason

    def _is_on_island(self, places: Places) -> Bools:
        """Return which places are on cut-off roads, which the router would reach in a straight line."""
        is_on_island = np.zeros(len(places.lon), dtype=bool)
        if len(rows := np.flatnonzero(places.off_road_m > _ISLAND_GAP_M)):
            plane, lines = self._islands
            points = shapely.points(*plane.to_metres(places.lon[rows], places.lat[rows]))
            is_on_island[rows[lines.query(points, predicate="dwithin", distance=_ON_ROAD_M)[0]]] = True
        return is_on_island

    @cached_property
    def _islands(self) -> tuple[LocalPlane, shapely.STRtree]:
        """The roads that do not touch the connected ones, even against a one-way street."""
        tail, head = (self.segments[end].to_numpy(dtype=np.int64) for end in ("from_node", "to_node"))
        node_count = len(self.router.node_lon)
        links = coo_array((np.ones(len(tail)), (tail, head)), shape=(node_count, node_count))
        part = connected_components(links, directed=False)[1][tail]
        is_cut_off = part != part[self.segments["is_connected"].to_numpy().argmax()]
        plane = LocalPlane.around(self.router.node_lon[tail], self.router.node_lat[tail])
        return plane, shapely.STRtree(plane.project(self.segments.geometry.to_numpy()[is_cut_off]))

    @cached_property
    def _drawer(self) -> RouteDrawer:
        return RouteDrawer(self.segments)
