"""Matching whole tables of fixes: ordering them, and sharing chunks of them among the cores."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ems_features.arrays import Bools, Ints, Records
from ems_features.geo import LocalPlane
from ems_features.matching.coverage import require_overlap
from ems_features.matching.geometric import snap
from ems_features.matching.graph import ArcGraph, build_graph
from ems_features.matching.paths import trace_legs
from ems_features.matching.records import (
    FIX,
    Columns,
    FixOutcome,
    Parts,
    assemble,
    fix_columns,
    path_columns,
    trip_columns,
)
from ems_features.matching.search import Scratch, new_scratch
from ems_features.matching.settings import Limits, MatchingSettings
from ems_features.matching.trips import mark_repeats, mark_spikes, observe
from ems_features.matching.viterbi import decode
from ems_features.progress import Progress, silent
from ems_features.workers import usable_cores

_CHUNK_FIXES = 20_000
# One day's fixes are cut finer, to keep all cores busy.
_LEAST_CHUNKS = 8
_LEAST_CHUNK_FIXES = 1_500
_LEAST_USUAL_SHARE_MATCHED = 0.5


class Matches(NamedTuple):
    """The frames of `matched_fixes` and `matched_paths`, ordered by vehicle and time."""

    fixes: pd.DataFrame
    paths: pd.DataFrame


@dataclass(frozen=True)
class Matcher:
    """The roads, made ready for matching. Nothing in it comes from the traces."""

    graph: ArcGraph
    plane: LocalPlane
    settings: MatchingSettings

    @classmethod
    def build(cls, segments: gpd.GeoDataFrame, settings: MatchingSettings) -> "Matcher":
        west, south = shapely.bounds(segments.geometry.to_numpy())[:, :2].T
        plane = LocalPlane.around(west, south)
        return cls(build_graph(segments, plane, settings), plane, settings)

    def require_overlap(self, fixes: pd.DataFrame) -> None:
        """Raise an `InputError` if there are no fixes, or they lie nowhere near the roads."""
        require_overlap(fixes, self.graph, self.plane, self.settings.limits())

    def match(self, fixes: pd.DataFrame, progress: Progress = silent) -> Matches:
        job = _prepare(fixes, self)
        gathered: list[Parts] = [defaultdict(list) for _ in range(3)]
        for tables in job.run(progress):
            for parts, columns in zip(gathered, tables, strict=True):
                for name, values in columns.items():
                    parts[name].append(values)
        return Matches(*assemble(job.vehicle_ids, *gathered))

    def trip_starts(self, fixes: pd.DataFrame) -> Bools:
        """Of fixes in order of vehicle and time, those that open a trip after a silence or parking."""
        job = _prepare(fixes, self)
        records, kept = job.clean(np.arange(len(fixes)))
        observations = observe(records[kept], job.limits)
        starts = np.zeros(len(fixes), dtype=bool)
        starts[kept[observations["first"][observations["starts_trip"]]]] = True
        return starts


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
    matcher = Matcher.build(segments, settings)
    matcher.require_overlap(fixes)
    return matcher.match(fixes, progress)


def match_in_chunks(
    fixes: pd.DataFrame,
    segments: gpd.GeoDataFrame,
    settings: MatchingSettings,
    *,
    progress: Progress = silent,
) -> Iterator[Matches]:
    """The rows of `match_traces` in the same order, some whole trips at a time, so that few are held."""
    matcher = Matcher.build(segments, settings)
    matcher.require_overlap(fixes)
    job = _prepare(fixes, matcher)
    for tables in job.run(progress):
        parts = ({name: [values] for name, values in columns.items()} for columns in tables)
        yield Matches(*assemble(job.vehicle_ids, *parts))


def describe_outcomes(fix_count: int, unmatched: Mapping[str, int]) -> tuple[str, bool]:
    """A sentence on the fixes matched, given the count of each reason, and whether they are too few."""
    share = 1 - sum(unmatched.values()) / fix_count
    message = f"{share:.1%} of {fix_count:,} GPS fixes were matched to roads"
    if counts := [f"{count:,} {reason}" for reason, count in unmatched.items() if count]:
        message += f" (unmatched: {', '.join(counts)})"
    if share < _LEAST_USUAL_SHARE_MATCHED:
        return f"Only {message}. Check that the roads cover the area driven.", True
    return f"{message}.", False


def _prepare(fixes: pd.DataFrame, matcher: Matcher) -> "_Job":
    vehicle, vehicle_ids = pd.factorize(fixes["vehicle_id"], sort=True)
    return _Job(
        fixes=fixes,
        vehicle=vehicle.astype(np.int32),
        vehicle_ids=pd.Index(np.asarray(vehicle_ids)),
        time_us=fixes["recorded_at"].to_numpy(dtype="datetime64[us]").view(np.int64),
        graph=matcher.graph,
        plane=matcher.plane,
        limits=matcher.settings.limits(),
        choose_roads=snap if matcher.settings.method == "geometric" else decode,
    )


@dataclass(frozen=True)
class _Job:
    """What all chunks share, and none changes."""

    fixes: pd.DataFrame
    vehicle: Ints
    vehicle_ids: pd.Index
    time_us: Ints
    graph: ArcGraph
    plane: LocalPlane
    limits: Limits
    choose_roads: Callable[[ArcGraph, Scratch, Records, Limits], None]

    def run(self, progress: Progress) -> Iterator[tuple[Columns, Columns, Columns]]:
        """Match the chunks in order on all cores, never far ahead of whoever takes the results."""
        chunks, cores, done = self.chunks(), usable_cores(), 0
        with ThreadPoolExecutor(cores) as pool:
            unstarted = (pool.submit(self.match, rows) for rows in chunks)
            started = deque(islice(unstarted, cores + 1))
            for rows in chunks:
                tables = started.popleft().result()
                started.extend(islice(unstarted, 1))
                done += len(rows)
                progress(done, len(self.fixes))
                yield tables

    def chunks(self) -> list[Ints]:
        """Row numbers by vehicle and time, cut only where no trip can go on, so cuts change no result."""
        order = np.lexsort((self.time_us, self.vehicle))
        is_gap = np.diff(self.vehicle[order]) != 0
        is_gap |= np.diff(self.time_us[order]) > self.limits.max_gap_s * 1e6
        gaps = np.flatnonzero(is_gap) + 1
        size = min(_CHUNK_FIXES, max(_LEAST_CHUNK_FIXES, len(order) // _LEAST_CHUNKS))
        cuts = gaps[np.diff(gaps // size, prepend=0) > 0]
        return [order[first:end] for first, end in pairwise([0, *cuts, len(order)])]

    def clean(self, rows: Ints) -> tuple[Records, Ints]:
        """A chunk's records with repeats and spikes marked, and the positions of the others."""
        fixes = self._read(rows)
        mark_repeats(fixes)
        kept = np.flatnonzero(fixes["outcome"] == FixOutcome.MATCHED)
        distinct = fixes[kept]
        mark_spikes(distinct, self.limits)
        fixes[kept] = distinct
        return fixes, np.flatnonzero(fixes["outcome"] == FixOutcome.MATCHED)

    def match(self, rows: Ints) -> tuple[Columns, Columns, Columns]:
        """The columns of a chunk's trips, fixes and paths."""
        fixes, kept = self.clean(rows)
        sound = fixes[kept]
        observations = observe(sound, self.limits)
        scratch = new_scratch(self.graph)
        self.choose_roads(self.graph, scratch, observations, self.limits)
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
