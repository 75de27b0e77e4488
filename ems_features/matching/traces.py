"""Matching whole tables of fixes: checking that they lie on the roads, and sharing them among the cores."""

from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice, pairwise

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ems_features.arrays import Bools, Floats, Ints, Records
from ems_features.errors import InputError
from ems_features.geo import LocalPlane, distance_m
from ems_features.matching import records
from ems_features.matching.candidates import count_near
from ems_features.matching.geometric import match_geometrically
from ems_features.matching.graph import ArcGraph, build_arc_graph
from ems_features.matching.paths import trace_legs
from ems_features.matching.records import FIX, ChunkColumns, FixOutcome, Matches, assemble
from ems_features.matching.search import new_buffers
from ems_features.matching.settings import MatchingSettings
from ems_features.matching.trips import mark_repeats, mark_spikes, to_observations
from ems_features.matching.viterbi import decode
from ems_features.progress import Progress, silent
from ems_features.workers import usable_cores

SAMPLE_FIXES = 20_000
"""About how many fixes `Matcher.require_overlap` looks at."""
_LEAST_SHARE_NEAR = 0.01
_CHUNK_FIXES = 20_000
# One day's fixes are cut finer, to keep all cores busy.
_LEAST_CHUNKS = 8
_LEAST_CHUNK_FIXES = 1_500
_LEAST_USUAL_SHARE_MATCHED = 0.5


@dataclass(frozen=True)
class Matcher:
    """The roads, made ready for matching. Nothing in it comes from the traces."""

    graph: ArcGraph
    plane: LocalPlane
    settings: MatchingSettings

    @classmethod
    def build(cls, segments: gpd.GeoDataFrame, settings: MatchingSettings) -> "Matcher":
        """Index the segments of `build_segments` for matching."""
        west, south = shapely.bounds(segments.geometry.to_numpy())[:, :2].T
        plane = LocalPlane.around(west, south)
        return cls(build_arc_graph(segments, plane, settings), plane, settings)

    def require_overlap(self, fixes: pd.DataFrame) -> None:
        """Raise `InputError` if there are no fixes, or if under 1 % of a sample are near a road."""
        if fixes.empty:
            raise InputError(
                "There are no GPS fixes to match. Check gps.path, gps.keep and the rejected rows."
            )
        sample = fixes.iloc[:: 1 + len(fixes) // SAMPLE_FIXES]
        lon, lat = sample["lon"].to_numpy(dtype=float), sample["lat"].to_numpy(dtype=float)
        share = self._share_near(lon, lat)
        if share >= _LEAST_SHARE_NEAR:
            return
        if self._share_near(lat, lon) >= _LEAST_SHARE_NEAR:
            raise InputError(
                "The GPS fixes have longitude and latitude swapped: they lie on the roads only when the two "
                "are exchanged. Exchange lon and lat in gps.columns."
            )
        centre, plane, radius_m = LocalPlane.around(lon, lat), self.plane, self.settings.search_radius_m
        apart_km = float(distance_m(centre.lon, centre.lat, plane.lon, plane.lat)) / 1000
        raise InputError(
            f"The GPS fixes lie nowhere near the roads: {share:.1%} are within {radius_m:g} m "
            f"of one. They centre on longitude {centre.lon:.3f}, latitude {centre.lat:.3f}, "
            f"{apart_km:,.0f} km from the roads' centre at {plane.lon:.3f}, {plane.lat:.3f}. "
            "Check that both files cover the same region, and check gps.columns, gps.crs and roads.crs."
        )

    def match(self, fixes: pd.DataFrame) -> Matches:
        """Match fixes, given as for `match_traces`, without checking that they are near the roads."""
        job = _Job(fixes, self)
        return assemble(job.vehicle_ids, job.run(silent))

    def trip_starts(self, fixes: pd.DataFrame) -> Bools:
        """Return which fixes, given by vehicle and time, open a trip after a silence or after parking."""
        job = _Job(fixes, self)
        cleaned, kept = job.clean(np.arange(len(fixes)))
        observations = to_observations(cleaned[kept], job.limits)
        starts = np.zeros(len(fixes), dtype=bool)
        starts[kept[observations["first"][observations["starts_trip"]]]] = True
        return starts

    def _share_near(self, lon: Floats, lat: Floats) -> float:
        places = np.zeros(len(lon), records.OBSERVATION)
        places["x"], places["y"] = self.plane.to_metres(lon, lat)
        return count_near(self.graph, places[np.isfinite(places["x"])], self.settings.limits()) / len(lon)


def match_traces(fixes: pd.DataFrame, segments: gpd.GeoDataFrame, settings: MatchingSettings) -> Matches:
    """Split traces into trips and find the segments that each drove.

    `fixes` has `vehicle_id`, `recorded_at`, `lon` and `lat` in any order of rows, and may have `speed_kmh`,
    `heading_deg` and `on_mission`. `segments` is as `build_segments` returns it. The results' text columns
    are categorical, to save memory.

    Raises:
        InputError: If there are no fixes, or they lie nowhere near the roads.
    """
    matcher = Matcher.build(segments, settings)
    matcher.require_overlap(fixes)
    return matcher.match(fixes)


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
    job = _Job(fixes, matcher)
    for chunk in job.run(progress):
        yield assemble(job.vehicle_ids, [chunk])


def describe_outcomes(fix_count: int, unmatched: Mapping[str, int]) -> tuple[str, bool]:
    """A sentence on the fixes matched, given the count of each reason, and whether they are too few."""
    share = 1 - sum(unmatched.values()) / fix_count
    message = f"{share:.1%} of {fix_count:,} GPS fixes were matched to roads"
    if counts := [f"{count:,} {reason}" for reason, count in unmatched.items() if count]:
        message += f" (unmatched: {', '.join(counts)})"
    if share < _LEAST_USUAL_SHARE_MATCHED:
        return f"Only {message}. Check that the roads cover the area driven.", True
    return f"{message}.", False


class _Job:
    """One table of fixes being matched. Its chunks share these attributes across threads, read-only."""

    def __init__(self, fixes: pd.DataFrame, matcher: Matcher) -> None:
        vehicle, vehicle_ids = pd.factorize(fixes["vehicle_id"], sort=True)
        self.fixes, self.vehicle = fixes, vehicle.astype(np.int32)
        self.vehicle_ids = pd.Index(np.asarray(vehicle_ids))
        self.time_us = fixes["recorded_at"].to_numpy(dtype="datetime64[us]").view(np.int64)
        self.graph, self.plane, self.limits = matcher.graph, matcher.plane, matcher.settings.limits()
        self.choose_roads = match_geometrically if matcher.settings.method == "geometric" else decode

    def run(self, progress: Progress) -> Iterator[ChunkColumns]:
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

    def match(self, rows: Ints) -> ChunkColumns:
        """The columns of a chunk's trips, fixes and paths."""
        fixes, kept = self.clean(rows)
        sound = fixes[kept]
        observations = to_observations(sound, self.limits)
        buffers = new_buffers(self.graph)
        self.choose_roads(self.graph, buffers, observations, self.limits)
        legs = trace_legs(self.graph, buffers, sound, observations, self.limits)
        fixes[kept] = sound
        legs["fix"] = kept[legs["fix"]]

        time_us, trip = self.time_us[rows], _number_trips(fixes)
        return (
            records.trip_columns(fixes, time_us, trip, legs),
            records.fix_columns(fixes, time_us, self.graph.arcs),
            records.path_columns(legs, trip, self.graph.arcs),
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
