"""Fastest door-to-door drives between places."""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple, TypeVar

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import ArrayLike

from ems_features.arrays import Floats, Ints
from ems_features.network import hierarchy as hierarchy_search
from ems_features.network import search
from ems_features.network.hierarchy import Hierarchy, build_hierarchy, customise
from ems_features.network.routes import Routes
from ems_features.network.snapping import Places, Snapper
from ems_features.progress import Progress, silent
from ems_features.workers import usable_cores

__all__ = ["Places", "RouteTrees", "Router"]

_BATCHES_PER_CORE = 16
# With fewer nodes or searches than these, preparing a hierarchy takes longer than it saves.
_HIERARCHY_NODES = 5_000
_HIERARCHY_SEARCHES = 64
_Result = TypeVar("_Result")


class RouteTrees(NamedTuple):
    """The fastest route from every node to each destination, as [destination, node]."""

    next_node: Ints
    """-1 where the route leaves its last node for the door, and on nodes that are not connected."""
    remaining_s: Floats
    """To the door; infinite on nodes that are not connected."""
    remaining_m: Floats


class Router:
    """Routes over the largest strongly connected part of the roads, so every pair of places has a time.

    Args:
        segments: As `build_segments` returns them, in that order.
        segment_s: The time to drive each segment, as [period, segment].
        off_road_kmh: Speed along the straight line between a door and the road.
        fixed_s: Added to every drive for pulling out and stopping, half at each door.
    """

    def __init__(
        self,
        segments: gpd.GeoDataFrame,
        segment_s: ArrayLike,
        *,
        off_road_kmh: float = 20,
        fixed_s: float = 0,
    ) -> None:
        self.segment_s = _checked_times(segment_s, len(segments))
        self.period_count = len(self.segment_s)
        self.off_road_kmh = off_road_kmh
        self.fixed_s = fixed_s
        self._length_m = np.array(segments["length_m"], dtype=float)
        self._snapper = Snapper(segments)

        tail, head = (np.array(segments[end], dtype=np.int64) for end in ("from_node", "to_node"))
        node_count = int(max(tail.max(), head.max())) + 1
        connected = np.flatnonzero(segments["is_connected"])
        self._forward = search.build_graph(tail, head, connected, node_count)
        self._backward = search.build_graph(head, tail, connected, node_count)
        self._hierarchies: dict[bool, Hierarchy] = {}

        lon_lat, line = shapely.get_coordinates(segments.geometry.to_numpy(), return_index=True)
        position = np.full((2, node_count), np.nan)
        position[:, tail] = lon_lat[np.diff(line, prepend=-1) != 0].T
        position[:, head] = lon_lat[np.diff(line, append=-1) != 0].T
        self.node_lon: Floats = position[0]
        self.node_lat: Floats = position[1]

    def with_times(self, segment_s: ArrayLike, *, fixed_s: float) -> "Router":
        """A router over the same roads, without indexing them again."""
        other = copy.copy(self)
        other.segment_s, other.fixed_s = _checked_times(segment_s, len(self._length_m)), fixed_s
        other.period_count = len(other.segment_s)
        return other

    def snap(self, lon: ArrayLike, lat: ArrayLike) -> Places:
        """Find where each place joins the connected roads."""
        places = self._snapper.snap(lon, lat, off_road_kmh=self.off_road_kmh)
        return places._replace(off_road_s=places.off_road_s + self.fixed_s / 2)

    def matrix(
        self, origins: Places, destinations: Places, *, period: int = 0, progress: Progress = silent
    ) -> Floats:
        """Seconds as float32 [origin, destination], with one search for each place on the smaller side."""
        segment_s = self.segment_s[self._checked(period)]
        backward = len(destinations.lon) < len(origins.lon)
        graph = self._backward if backward else self._forward
        sides = (destinations, origins) if backward else (origins, destinations)
        starts, ends = (self._doors(side, backward=backward) for side in sides)
        travel_s = np.empty((len(starts.lon), len(ends.lon)), dtype=np.float32)
        if self._is_worth_a_hierarchy(len(travel_s)):
            hierarchy = self._hierarchy(backward=backward)
            fill = partial(hierarchy_search.fill_matrix, hierarchy, customise(hierarchy, segment_s))
            least_rows = hierarchy_search.LANES
        else:
            fill, least_rows = partial(search.fill_matrix, graph), 1
        _on_all_cores(
            lambda rows: fill(segment_s, starts, ends, rows, travel_s), len(travel_s), progress, least_rows
        )
        return np.ascontiguousarray(travel_s.T) if backward else travel_s

    def pairs(self, origins: Places, destinations: Places, periods: ArrayLike = 0) -> Floats:
        """Seconds as float32 from each origin to its own destination; each search stops on arrival."""
        period = self._period_of_pair(origins, destinations, periods)
        starts, ends = self._doors(origins, backward=False), self._doors(destinations, backward=False)
        travel_s = np.empty(len(period), dtype=np.float32)
        _on_all_cores(
            lambda rows: search.fill_pairs(
                self._forward, self.segment_s, starts, ends, period, rows, travel_s
            ),
            len(period),
        )
        return travel_s

    def routes(
        self, origins: Places, destinations: Places, periods: ArrayLike = 0, *, cost_s: Floats | None = None
    ) -> Routes:
        """The fastest route from each origin to its own destination, or the cheapest by a `cost_s`.

        `cost_s` has a value for each segment, which holds in every period.
        """
        period = self._period_of_pair(origins, destinations, periods)
        costs = self.segment_s
        if cost_s is not None:
            costs, period = _checked_times(cost_s, len(self._length_m)), np.zeros_like(period)
        starts, ends = self._doors(origins, backward=False), self._doors(destinations, backward=False)
        count = len(period)
        written = search.RouteEnds(np.zeros(count, dtype=np.int64), np.zeros((count, 4)), np.zeros(count))
        if cost_s is None and self._is_worth_a_hierarchy(count // max(len(np.unique(period)), 1)):
            segments = self._trace_over_hierarchy(starts, ends, period, written)
        else:
            segments = _on_all_cores(
                lambda rows: search.trace_pairs(self._forward, costs, starts, ends, period, rows, written),
                count,
            )
        return Routes.from_traces(segments, written)

    def travel_s(self, routes: Routes, periods: ArrayLike = 0) -> Floats:
        """The expected time from door to door along each route, however it was chosen."""
        on_road_s = routes.total(self.segment_s, self._checked(periods))
        moves = np.bincount(routes.route, minlength=len(on_road_s)) > 0
        return on_road_s + routes.off_road_m * 3.6 / self.off_road_kmh + self.fixed_s * moves

    def trees_to(self, destinations: Places, *, period: int = 0) -> RouteTrees:
        """The way from every node to each destination, for following a unit along its route."""
        segment_s = self.segment_s[self._checked(period)]
        starts = self._doors(destinations, backward=True)
        shape = (len(starts.lon), len(self.node_lon))
        trees = RouteTrees(
            next_node=np.full(shape, -1, dtype=np.int32),
            remaining_s=np.full(shape, np.inf, dtype=np.float32),
            remaining_m=np.full(shape, np.inf, dtype=np.float32),
        )
        _on_all_cores(
            lambda rows: search.fill_trees(self._backward, segment_s, self._length_m, starts, rows, *trees),
            len(starts.lon),
        )
        return trees

    def _is_worth_a_hierarchy(self, searches: int) -> bool:
        is_large = len(self.node_lon) >= _HIERARCHY_NODES and searches >= _HIERARCHY_SEARCHES
        # A loop that takes no time could be part of a route over shortcuts.
        return is_large and bool(self.segment_s.all())

    def _hierarchy(self, *, backward: bool) -> Hierarchy:
        if backward not in self._hierarchies:
            self._hierarchies[backward] = build_hierarchy(self._backward if backward else self._forward)
        return self._hierarchies[backward]

    def _trace_over_hierarchy(
        self, starts: search.Doors, ends: search.Doors, period: Ints, written: search.RouteEnds
    ) -> list[Ints]:
        """Each period has its own shortcuts, so the periods are shared among the cores."""
        hierarchy = self._hierarchy(backward=False)

        def trace(index: int) -> Ints:
            segment_s, rows = self.segment_s[index], np.flatnonzero(period == index)
            shortcuts = customise(hierarchy, segment_s)
            return hierarchy_search.trace_pairs(hierarchy, shortcuts, segment_s, starts, ends, rows, written)

        with ThreadPoolExecutor(usable_cores()) as pool:
            steps = np.concatenate(list(pool.map(trace, np.unique(period))))
        by_period = np.argsort(period, kind="stable")
        return [steps[np.argsort(by_period.repeat(written.step_count[by_period]), kind="stable")]]

    def _doors(self, places: Places, *, backward: bool) -> search.Doors:
        return search.Doors(
            lon=places.lon,
            lat=places.lat,
            segment=places.option_segment,
            share=1 - places.option_share if backward else places.option_share,
            off_road_s=places.option_off_road_m * 3.6 / self.off_road_kmh + self.fixed_s / 2,
            off_road_m=places.option_off_road_m,
        )

    def _period_of_pair(self, origins: Places, destinations: Places, periods: ArrayLike) -> Ints:
        count = len(origins.lon)
        if len(destinations.lon) != count:
            raise ValueError(f"There are {count} origins but {len(destinations.lon)} destinations")
        return np.array(np.broadcast_to(self._checked(periods), count))

    def _checked(self, periods: ArrayLike) -> Ints:
        """Return periods as indices, checking their bounds, which the kernels do not."""
        index = np.asarray(periods, dtype=np.int64)
        if ((index < 0) | (index >= self.period_count)).any():
            raise ValueError(f"Periods must be from 0 to {self.period_count - 1}")
        return index


def _checked_times(times_s: ArrayLike, segment_count: int) -> Floats:
    segment_s = np.array(times_s, dtype=float, order="C", ndmin=2)
    if segment_s.shape[1:] != (segment_count,):
        raise ValueError(f"segment_s has shape {segment_s.shape}, not (periods, {segment_count})")
    if not (np.isfinite(segment_s) & (segment_s >= 0)).all():
        raise ValueError("Every segment needs a finite time that is not negative, in every period")
    return segment_s


def _on_all_cores(
    work: Callable[[Ints], _Result], count: int, progress: Progress = silent, least_rows: int = 1
) -> list[_Result]:
    """Call `work` on batches of the rows 0 to `count` - 1, and return its results in order."""
    cores = usable_cores()
    size = least_rows * max(1, count // (least_rows * cores * _BATCHES_PER_CORE))
    batches = np.split(np.arange(count), range(size, count, size))
    results = []
    with ThreadPoolExecutor(cores) as pool:
        for result in pool.map(work, batches):
            results.append(result)
            progress(len(results), len(batches))
    return results
