"""Matching whole tables of fixes: ordering them, and sharing chunks of them among the cores."""

import os
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ems_features.arrays import Ints, Records
from ems_features.geo import LocalPlane
from ems_features.matching.coverage import require_overlap
from ems_features.matching.graph import Graph, build_graph
from ems_features.matching.paths import trace_legs
from ems_features.matching.records import FIX, Outcome
from ems_features.matching.results import Columns, assemble, fix_columns, path_columns, trip_columns
from ems_features.matching.search import new_scratch
from ems_features.matching.settings import Limits, MatchingSettings
from ems_features.matching.trips import mark_repeats, mark_spikes, observe
from ems_features.matching.viterbi import decode
from ems_features.progress import Progress, silent

_CHUNK_FIXES = 20_000


class Matches(NamedTuple):
    """The frames of `matched_fixes` and `matched_paths`, ordered by vehicle and time."""

    fixes: pd.DataFrame
    paths: pd.DataFrame


def match_traces(
    fixes: pd.DataFrame,
    segments: gpd.GeoDataFrame,
    settings: MatchingSettings,
    *,
    progress: Progress = silent,
) -> Matches:
    """Split traces into trips and find the segments that each drove.

    `fixes` has `vehicle_id`, `recorded_at`, `lon` and `lat` in any order of rows, and may have `speed_kmh`,
    `heading_deg` and `on_mission`. `segments` is as `build_segments` returns it. The results' text columns
    are categorical, to save memory.

    Raises:
        InputError: If there are no fixes, or they lie nowhere near the roads.
    """
    west, south = shapely.bounds(segments.geometry.to_numpy())[:, :2].T
    plane = LocalPlane.around(west, south)
    graph = build_graph(segments, plane, settings)
    require_overlap(fixes, graph, plane, settings.limits())

    vehicle, vehicle_ids = pd.factorize(fixes["vehicle_id"], sort=True)
    time_us = fixes["recorded_at"].to_numpy(dtype="datetime64[us]").view(np.int64)
    job = _Job(fixes, vehicle.astype(np.int32), time_us, graph, plane, settings.limits())
    chunks = job.chunks()

    gathered: list[dict[str, list[Records]]] = [defaultdict(list) for _ in range(3)]
    done = 0
    with ThreadPoolExecutor(_core_count()) as pool:
        for rows, tables in zip(chunks, pool.map(job.match, chunks), strict=True):
            for parts, columns in zip(gathered, tables, strict=True):
                for name, values in columns.items():
                    parts[name].append(values)
            done += len(rows)
            progress(done, len(fixes))
    return Matches(*assemble(pd.Index(np.asarray(vehicle_ids)), *gathered))


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class _Job:
    """What all chunks share, and none changes."""

    fixes: pd.DataFrame
    vehicle: Ints
    time_us: Ints
    graph: Graph
    plane: LocalPlane
    limits: Limits

    def chunks(self) -> list[Ints]:
        """Row numbers by vehicle and time, cut only where no trip can go on, so cuts change no result."""
        order = np.lexsort((self.time_us, self.vehicle))
        is_gap = np.diff(self.vehicle[order]) != 0
        is_gap |= np.diff(self.time_us[order]) > self.limits.max_gap_s * 1e6
        gaps = np.flatnonzero(is_gap) + 1
        cuts = gaps[np.diff(gaps // _CHUNK_FIXES, prepend=0) > 0]
        return [order[first:end] for first, end in pairwise([0, *cuts, len(order)])]

    def match(self, rows: Ints) -> tuple[Columns, Columns, Columns]:
        """The columns of a chunk's trips, fixes and paths."""
        fixes = self._read(rows)
        mark_repeats(fixes)
        kept = np.flatnonzero(fixes["outcome"] == Outcome.MATCHED)
        distinct = fixes[kept]
        mark_spikes(distinct, self.limits)
        fixes[kept] = distinct

        kept = np.flatnonzero(fixes["outcome"] == Outcome.MATCHED)
        sound = fixes[kept]
        observations = observe(sound, self.limits)
        scratch = new_scratch(self.graph)
        decode(self.graph, scratch, observations, self.limits)
        legs = trace_legs(self.graph, scratch, sound, observations, self.limits)
        fixes[kept] = sound
        legs["fix"] = kept[legs["fix"]]

        time_us, trip = self.time_us[rows], _number_trips(fixes)
        return (
            trip_columns(fixes, time_us, trip, legs),
            fix_columns(fixes, time_us, self.graph.arcs),
            path_columns(legs, trip, self.graph.arcs),
        )

    def _read(self, rows: Ints) -> Records:
        frame = self.fixes.iloc[rows]
        fixes = np.zeros(len(rows), FIX)
        fixes["vehicle"], fixes["time_s"] = self.vehicle[rows], self.time_us[rows] / 1e6
        fixes["x"], fixes["y"] = self.plane.to_metres(frame["lon"], frame["lat"])
        reports = frame.reindex(columns=["speed_kmh", "heading_deg"]).to_numpy(dtype=float, na_value=np.nan)
        fixes["speed_mps"], fixes["heading_rad"] = reports[:, 0] / 3.6, np.radians(reports[:, 1])
        fixes["on_mission"] = frame.get("on_mission", True)
        return fixes


def _number_trips(fixes: Records) -> Ints:
    """Each fix's trip. Fixes with one time go together, whichever of them was kept."""
    is_new = (np.diff(fixes["vehicle"], prepend=-1) != 0) | (np.diff(fixes["time_s"], prepend=np.nan) != 0)
    starts_trip = np.logical_or.reduceat(fixes["starts_trip"], np.flatnonzero(is_new))
    trip: Ints = (np.cumsum(starts_trip) - 1)[np.cumsum(is_new) - 1]
    return trip
