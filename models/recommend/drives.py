"""The router's times from any place to every station and hospital, without a search for each place."""

from itertools import groupby

import geopandas as gpd
import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.compiled import kernel
from ems_features.network import search
from ems_features.network.router import Router
from ems_features.network.snapping import MAX_OPTIONS, Snapper

_COLUMNS = ("spot", "segment", "share", "at_node", "node", "off_road_m")
_PASSES_BY = -1
"""In place of the node at which a place meets a segment."""


class FacilityTimes(Snapper):
    """Drives from a few places to every facility, from one backward search per facility made in advance.

    `Router.snap` and `Router.matrix` give the same times. They are made for thousands of places at once, and
    the snapper's ranking in pandas alone takes longer than a whole recommendation, so it is repeated here.
    """

    def __init__(self, segments: gpd.GeoDataFrame, router: Router, facilities: pd.DataFrame) -> None:
        super().__init__(segments)
        self._router = router
        tail, head = (np.array(segments[end], dtype=np.int64) for end in ("from_node", "to_node"))
        self._backward = search.build_graph(head, tail, self._segment, len(router.node_lon))
        places = router.snap(facilities["lon"], facilities["lat"])
        self._facilities = self.doors(places.lon, places.lat)
        self._remaining_s = [
            router.trees_to(places, period=period).remaining_s for period in range(router.period_count)
        ]
        self.bounds: Floats = segments.geometry.iloc[self._segment].total_bounds
        """West, south, east and north."""

    def doors(self, lon: Floats, lat: Floats) -> search.Doors:
        """Where each place joins the roads, as a search from the facilities meets it."""
        found = self._candidates(lon, lat)
        spot, segment, share, at_node, node, off_road_m = (found[name].to_numpy() for name in _COLUMNS)
        nearest_first = np.lexsort((segment, off_road_m.round(3), spot))
        ends = np.where(at_node, node, _PASSES_BY).tolist()
        by_spot = groupby(nearest_first.tolist(), spot.tolist().__getitem__)
        options = np.array([_best_options(list(rows), ends) for _, rows in by_spot])
        segment, share, off_road_m = (
            np.where(options >= 0, values[options], unused)
            for values, unused in ((segment, -1), (share, 0.0), (off_road_m, np.inf))
        )
        off_road_s = off_road_m * 3.6 / self._router.off_road_kmh + self._router.fixed_s / 2
        return search.Doors(lon, lat, segment, 1 - share, off_road_s, off_road_m)

    def to_facilities_s(self, doors: search.Doors, period: int) -> Floats:
        """[place, facility]: the routed seconds in that period."""
        drive_s = np.empty((len(doors.lon), len(self._facilities.lon)), dtype=np.float32)
        segment_s, remaining_s = self._router.segment_s[period], self._remaining_s[period]
        _fill_drives(self._backward, segment_s, self._facilities, doors, remaining_s, drive_s)
        return drive_s

    def junctions(self, count: int) -> Floats:
        """The longitude and latitude of `count` junctions, spread through the connected roads."""
        nodes = self._ends[np.linspace(0, len(self._ends) - 1, count + 2).astype(int)[1:-1], 0]
        return np.column_stack([self._router.node_lon[nodes], self._router.node_lat[nodes]])


def _best_options(rows: list[int], ends: list[int]) -> list[int]:
    """The snapper's order for one place: the nearest, roads that pass by, each node once, and then -1."""
    nearest, *others = rows
    passing = [row for row in others if ends[row] == _PASSES_BY]
    first_at: dict[int, int] = {}
    for row in rows:
        first_at.setdefault(ends[row], row)
    at_nodes = [row for node, row in first_at.items() if node != _PASSES_BY and row != nearest]
    return [nearest, *passing, *at_nodes, *[-1] * MAX_OPTIONS][:MAX_OPTIONS]


@kernel
def _fill_drives(
    graph: search.Graph,
    segment_s: Floats,
    facilities: search.Doors,
    doors: search.Doors,
    remaining_s: Floats,
    drive_s: Floats,
) -> None:
    for place in range(len(doors.lon)):
        for facility in range(len(facilities.lon)):
            drive_s[place, facility] = search.door_to_door_s(
                graph, segment_s, facilities, facility, doors, place, remaining_s[facility]
            )
