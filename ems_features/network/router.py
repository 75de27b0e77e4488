"""Fastest door-to-door drives between places."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import ArrayLike

from ems_features.arrays import Floats, Ints
from ems_features.network import search
from ems_features.network.snapping import Places, Snapper
from ems_features.progress import Progress, silent

__all__ = ["Places", "RouteTrees", "Router"]

_BATCHES_PER_CORE = 16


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
    """

    def __init__(self, segments: gpd.GeoDataFrame, segment_s: ArrayLike, *, off_road_kmh: float = 20) -> None:
        self.segment_s = np.array(segment_s, dtype=float, order="C", ndmin=2)
        _check_times(segments, self.segment_s)
        self.period_count = len(self.segment_s)
        self.off_road_kmh = off_road_kmh
        self._length_m = np.array(segments["length_m"], dtype=float)
        self._snapper = Snapper(segments)

        tail, head = (np.array(segments[end], dtype=np.int64) for end in ("from_node", "to_node"))
        node_count = int(max(tail.max(), head.max())) + 1
        connected = np.flatnonzero(segments["is_connected"])
        self._forward = search.build_graph(tail, head, connected, node_count)
        self._backward = search.build_graph(head, tail, connected, node_count)

        lon_lat, line = shapely.get_coordinates(segments.geometry.to_numpy(), return_index=True)
        position = np.full((2, node_count), np.nan)
        position[:, tail] = lon_lat[np.diff(line, prepend=-1) != 0].T
        position[:, head] = lon_lat[np.diff(line, append=-1) != 0].T
        self.node_lon: Floats = position[0]
        self.node_lat: Floats = position[1]

    def snap(self, lon: ArrayLike, lat: ArrayLike) -> Places:
        """Find where each place joins the connected roads."""
        return self._snapper.snap(lon, lat, off_road_kmh=self.off_road_kmh)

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
        _on_all_cores(
            lambda rows: search.fill_matrix(graph, segment_s, starts, ends, rows, travel_s),
            len(travel_s),
            progress,
        )
        return np.ascontiguousarray(travel_s.T) if backward else travel_s

    def pairs(self, origins: Places, destinations: Places, periods: ArrayLike = 0) -> Floats:
        """Seconds as float32 from each origin to its own destination; each search stops on arrival."""
        count = len(origins.lon)
        if len(destinations.lon) != count:
            raise ValueError(f"There are {count} origins but {len(destinations.lon)} destinations")
        period = np.array(np.broadcast_to(self._checked(periods), count))
        starts, ends = self._doors(origins, backward=False), self._doors(destinations, backward=False)
        travel_s = np.empty(count, dtype=np.float32)
        _on_all_cores(
            lambda rows: search.fill_pairs(
                self._forward, self.segment_s, starts, ends, period, rows, travel_s
            ),
            count,
        )
        return travel_s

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

    def _doors(self, places: Places, *, backward: bool) -> search.Doors:
        return search.Doors(
            lon=places.lon,
            lat=places.lat,
            segment=places.option_segment,
            share=1 - places.option_share if backward else places.option_share,
            off_road_s=places.option_off_road_m * 3.6 / self.off_road_kmh,
            off_road_m=places.option_off_road_m,
        )

    def _checked(self, periods: ArrayLike) -> Ints:
        """The kernels do not check bounds, so a wrong period would give a wrong time and no error."""
        index = np.asarray(periods, dtype=np.int64)
        if ((index < 0) | (index >= self.period_count)).any():
            raise ValueError(f"Periods must be from 0 to {self.period_count - 1}")
        return index


def _check_times(segments: gpd.GeoDataFrame, segment_s: Floats) -> None:
    if segment_s.shape[1:] != (len(segments),):
        raise ValueError(f"segment_s has shape {segment_s.shape}, not (periods, {len(segments)})")
    if not (np.isfinite(segment_s) & (segment_s >= 0)).all():
        raise ValueError("Every segment needs a finite time that is not negative, in every period")


def _on_all_cores(work: Callable[[Ints], None], count: int, progress: Progress = silent) -> None:
    """Call `work` on batches of the rows 0 to `count` - 1."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    batches = np.array_split(np.arange(count), max(1, min(count, cores * _BATCHES_PER_CORE)))
    with ThreadPoolExecutor(cores) as pool:
        for done, _ in enumerate(pool.map(work, batches), start=1):
            progress(done, len(batches))
