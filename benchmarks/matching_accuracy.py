"""Route mismatch of the matcher, with its default settings, on real drives whose true routes are known.

    EMS_REAL_DATA=FOLDER python benchmarks/matching_accuracy.py [--each]

The drives are in FOLDER/drives: Newson and Krumm's (2009) in Seattle, and those of Kubicka et al. (2015).
"""

import argparse
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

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


def score(drive: Drive, interval_s: int, *, phase: int = 0) -> dict[str, object]:
    fixes = thin(drive.fixes, interval_s, phase=phase)
    paths = match_traces(fixes, drive.segments, MatchingSettings()).paths
    roads = drive.segments["road_id"].to_numpy()[paths["segment_id"]]
    return {
        "set": drive.name.split("_")[0],
        "drive": drive.name,
        "interval_s": interval_s,
        "wrong_m": mismatch_m(roads, drive.true_roads, drive.road_length_m),
        "true_m": route_length_m(drive.true_roads, drive.road_length_m),
    }


def pooled_percent(scores: pd.DataFrame, by: str) -> pd.DataFrame:
    sums = scores.groupby([by, "interval_s"])[["wrong_m", "true_m"]].sum()
    return (100 * sums["wrong_m"] / sums["true_m"]).unstack().round(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", action="store_true", help="list every drive")
    by = "drive" if parser.parse_args().each else "set"
    drives = [read_drive(folder) for folder in sorted(Path(os.environ["EMS_REAL_DATA"], "drives").iterdir())]

    scores = [score(drive, interval_s) for drive in drives for interval_s in INTERVALS_S]
    print("Mismatch, % of the true length", pooled_percent(pd.DataFrame(scores), by), sep="\n")

    # Which fixes the thinning happens to keep moves a single result a good deal.
    scores = [
        score(drive, interval_s, phase=interval_s * fifth // 5)
        for drive in drives
        for interval_s in INTERVALS_S[1:]
        for fifth in range(5)
    ]
    print("\nMean of five thinnings", pooled_percent(pd.DataFrame(scores), by), sep="\n")


if __name__ == "__main__":
    main()
