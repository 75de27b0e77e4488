"""Route mismatch of our two matchers, with default settings, and of fastmm, on real drives with known routes.

    EMS_REAL_DATA=FOLDER python -m benchmarks.matching_accuracy [--each]

The drives are in FOLDER/drives: Newson and Krumm's (2009) in Seattle, and those of Kubicka et al. (2015).
"""

import argparse
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from benchmarks.matching_fastmm import Fastmm
from ems_features.matching.settings import MatchingSettings
from ems_features.matching.traces import match_traces
from ems_features.network.segments import build_segments

INTERVALS_S = (1, 20, 60)


class Drive(NamedTuple):
    name: str
    fixes: pd.DataFrame
    segments: gpd.GeoDataFrame
    true_roads: list[str]
    road_length_m: dict[str, float]


def mismatch_m(matched: Iterable[str], true: Iterable[str], length_m: Mapping[str, float]) -> float:
    """Length wrongly added plus length missed, over whole roads, whichever way they were driven."""
    found, driven = _passes(matched), _passes(true)
    return sum(length_m[road] * abs(found[road] - driven[road]) for road in found | driven)


def route_length_m(roads: Iterable[str], length_m: Mapping[str, float]) -> float:
    return sum(length_m[road] * count for road, count in _passes(roads).items())


def _passes(roads: Iterable[str]) -> Counter[str]:
    """How often each road is driven; consecutive repeats are one pass."""
    return Counter(road for road, _ in groupby(roads))


def thin(fixes: pd.DataFrame, interval_s: int, *, phase: int = 0) -> pd.DataFrame:
    """Keep the first and last fix and, from `phase` seconds on, each an interval after the last kept."""
    elapsed_s = (fixes["recorded_at"] - fixes["recorded_at"].iloc[0]).dt.total_seconds()
    kept, due_s = {0, len(fixes) - 1}, phase
    for row, time_s in enumerate(elapsed_s):
        if time_s >= due_s:
            kept.add(row)
            due_s = time_s + interval_s
    return fixes.iloc[sorted(kept)]


def read_drive(folder: Path) -> Drive:
    """The matcher is given lines and one-way flags only: no class and no speed."""
    roads = gpd.read_parquet(folder / "roads.parquet").astype({"road_id": str})
    segments = build_segments(
        roads.assign(is_oneway=roads["oneway"], road_class=None, length_m=np.nan, class_speed_kmh=np.nan)
    )
    length_m = roads.to_crs(roads.estimate_utm_crs()).set_index("road_id").length.to_dict()
    fixes = pd.read_csv(folder / "gps.csv", dtype={"vehicle_id": str})
    fixes["recorded_at"] = pd.to_datetime(fixes["time"], utc=True)
    true_roads = pd.read_csv(folder / "truth.csv", dtype=str)["road_id"].tolist()
    return Drive(folder.name, fixes, segments, true_roads, length_m)


def matchers(segments: gpd.GeoDataFrame) -> dict[str, Callable[[pd.DataFrame], Iterable[int]]]:
    """Each turns fixes into the segments driven."""

    def ours(settings: MatchingSettings) -> Callable[[pd.DataFrame], Iterable[int]]:
        return lambda fixes: match_traces(fixes, segments, settings).paths["segment_id"]

    return {
        "hmm": ours(MatchingSettings()),
        "geometric": ours(MatchingSettings(method="geometric")),
        "fastmm": Fastmm(segments, table_m=3000, reverse_tolerance_m=20).segments_driven,
    }


def score(drive: Drive) -> Iterator[dict[str, object]]:
    """Which fixes the thinning happens to keep moves a result a good deal, so it starts at five points."""
    thinnings = {
        (interval_s, phase): thin(drive.fixes, interval_s, phase=phase)
        for interval_s in INTERVALS_S
        for phase in range(0, interval_s, max(interval_s // 5, 1))
    }
    for name, matcher in matchers(drive.segments).items():
        for (interval_s, phase), fixes in thinnings.items():
            roads = drive.segments["road_id"].to_numpy()[list(matcher(fixes))]
            yield {
                "set": drive.name.split("_")[0],
                "drive": drive.name,
                "matcher": name,
                "interval_s": interval_s,
                "phase": phase,
                "wrong_m": mismatch_m(roads, drive.true_roads, drive.road_length_m),
                "true_m": route_length_m(drive.true_roads, drive.road_length_m),
            }


def pooled_percent(scores: pd.DataFrame, by: str) -> str:
    sums = scores.groupby([by, "matcher", "interval_s"])[["wrong_m", "true_m"]].sum()
    return str((100 * sums["wrong_m"] / sums["true_m"]).unstack().round(2).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", action="store_true", help="list every drive")
    by = "drive" if parser.parse_args().each else "set"
    folders = sorted(Path(os.environ["EMS_REAL_DATA"], "drives").iterdir())
    scores = pd.DataFrame([row for folder in folders for row in score(read_drive(folder))])
    print("Mismatch, % of the true length", pooled_percent(scores[scores["phase"] == 0], by), sep="\n")
    print("\nMean of five thinnings", pooled_percent(scores, by), sep="\n")


if __name__ == "__main__":
    main()
