"""fastmm, the fastest open matcher, on the same segments as ours. Install it with the `benchmarks` extra.

Run as a script on a file of roads and one of fixes, it prints the CPU time spent inside fastmm as JSON.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import fastmm
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ems_features.geo import LocalPlane
from ems_features.ingest.settings import GpsSettings, RoadSettings
from ems_features.ingest.sources.gps import read_fixes
from ems_features.ingest.sources.roads import read_roads
from ems_features.matching.settings import MatchingSettings
from ems_features.network.segments import build_segments


class Fastmm:
    """A prepared network: fastmm tabulates all routes up to `table_m` long before it matches."""

    def __init__(self, segments: gpd.GeoDataFrame, *, table_m: float, reverse_tolerance_m: float) -> None:
        self._plane = LocalPlane.around(*shapely.get_coordinates(segments.geometry).T)
        self._reverse_tolerance_m = reverse_tolerance_m
        lines = shapely.transform(segments.geometry.to_numpy(), self._plane.to_metres, interleaved=False)
        self._network = fastmm.Network()
        for row, line in zip(segments.itertuples(), lines, strict=True):
            self._network.add_edge(row.segment_id, row.from_node, row.to_node, list(line.coords))
        started_s = time.process_time()
        self._network.finalize()
        with tempfile.TemporaryDirectory() as cache:
            self._matcher = fastmm.FastMapMatch(
                self._network,
                fastmm.TransitionMode.SHORTEST,
                max_distance_between_candidates=table_m,
                cache_dir=Path(cache),
            )
        self.preparation_s = time.process_time() - started_s
        self.matching_s = 0.0

    def match(self, fixes: pd.DataFrame) -> "fastmm.SplitMatchResult":
        """Match one trace, whose fixes are in order of time."""
        x, y = self._plane.to_metres(fixes["lon"], fixes["lat"])
        time_s = (fixes["recorded_at"] - fixes["recorded_at"].iloc[0]).dt.total_seconds()
        trace = fastmm.Trajectory.from_xyt_tuples(list(zip(x.tolist(), y.tolist(), time_s, strict=True)))
        started_s = time.process_time()
        result = self._matcher.match(
            trace,
            max_candidates=8,
            candidate_search_radius=50,
            gps_error=50,
            reverse_tolerance=self._reverse_tolerance_m,
        )
        self.matching_s += time.process_time() - started_s
        return result

    def segments_driven(self, fixes: pd.DataFrame) -> list[int]:
        parts = self.match(fixes).subtrajectories
        matched = [part for part in parts if part.error_code == fastmm.MatchErrorCode.SUCCESS]
        return [edge.edge_id for part in matched for step in part.segments for edge in step.edges]


def main() -> None:
    roads, gps = sys.argv[1:]
    matcher = Fastmm(
        build_segments(read_roads(RoadSettings(path=roads)).table), table_m=2000, reverse_tolerance_m=0
    )
    fixes = read_fixes(GpsSettings(path=gps)).table
    is_gap = fixes["recorded_at"].diff().dt.total_seconds() > MatchingSettings().max_gap_s
    for _, trace in fixes.groupby(["vehicle_id", np.cumsum(is_gap)]):
        if len(trace) > 1:
            matcher.match(trace)
    print(json.dumps({"preparation_s": matcher.preparation_s, "matching_s": matcher.matching_s}))


if __name__ == "__main__":
    main()
