"""Speeds from matched traces: which passes over a segment count, and the speed to expect on it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from ems_features.arrays import Floats, Ints
from ems_features.settings import Settings

KMH_PER_M_PER_S = 3.6
ANY_TIME = "all"
PATH_COLUMNS = ("segment_id", "entered_at", "left_at", "driven_m", "on_mission", "is_wrong_way")


class SpeedSettings(Settings):
    """Which driving teaches speeds, and how soon a segment's own passes outweigh its class."""

    max_speed_kmh: float = Field(default=160, gt=0)
    """A faster pass is a fault of the trace or of the match, and is left out."""
    max_usual_ratio: float = Field(default=2.5, gt=1)
    """So is one this many times its road's usual speed: mostly motorway driving matched to a side street."""
    max_wait_s: float = Field(default=180, gt=0)
    """A pass that takes this much longer than walking holds a stop, such as at a scene, and is left out."""
    prior_passes: float = Field(default=3, gt=0)
    """The class's speed counts as this many passes over the whole segment."""
    prior_segments: float = Field(default=5, gt=0)
    """The whole region's slowness counts as this many well-driven segments of each class."""


class Passes(NamedTuple):
    """The usable passes, and what became of the other rows of the paths."""

    frame: pd.DataFrame
    """`segment_id`, `driven_m`, `travel_s` and `speed_kmh`, under the paths' own index."""
    left_out: dict[str, int]
    """Rows by the first reason that applied."""


def select_passes(paths: pd.DataFrame, segments: pd.DataFrame, settings: SpeedSettings) -> Passes:
    """Keep the rows of matched paths that show how fast a vehicle on a mission gets along a segment."""
    walking_m_per_s = 1.4
    driven_m = paths["driven_m"].to_numpy(dtype=float)
    travel_s = (paths["left_at"] - paths["entered_at"]).dt.total_seconds().to_numpy(dtype=float)
    limit_kmh = _believable_kmh(segments, settings)[paths["segment_id"].to_numpy(dtype=np.int64)]
    reasons = {
        "not on a mission": ~paths["on_mission"].to_numpy(dtype=bool),
        "against a one-way street": paths["is_wrong_way"].to_numpy(dtype=bool),
        "without distance or time": ~((driven_m > 0) & (travel_s > 0)),
        "too fast": driven_m * KMH_PER_M_PER_S > limit_kmh * travel_s,
        "stopped": travel_s > driven_m / walking_m_per_s + settings.max_wait_s,
    }
    keep = np.ones(len(paths), dtype=bool)
    left_out = {}
    for reason, applies in reasons.items():
        left_out[reason] = int((keep & applies).sum())
        keep &= ~applies
    frame = paths.loc[keep, ["segment_id"]].assign(
        driven_m=driven_m[keep],
        travel_s=travel_s[keep],
        speed_kmh=driven_m[keep] / travel_s[keep] * KMH_PER_M_PER_S,
    )
    return Passes(frame, left_out)


def _believable_kmh(segments: pd.DataFrame, settings: SpeedSettings) -> Floats:
    usual_kmh = segments["class_speed_kmh"].to_numpy(dtype=float)
    if np.ptp(usual_kmh) == 0:
        # Roads without classes all have the default speed, motorways too, so it says nothing about them.
        return np.full(len(segments), settings.max_speed_kmh)
    return np.asarray(np.minimum(settings.max_usual_ratio * usual_kmh, settings.max_speed_kmh))


def expected_speeds(segments: pd.DataFrame, passes: pd.DataFrame, settings: SpeedSettings) -> pd.DataFrame:
    """Return a speed for every segment, whose ids are their row numbers.

    It is total distance over total time, so length over speed is the mean time to drive the segment; a
    mean of speeds would promise too early an arrival. A few imagined passes at the speed of the
    segment's class are added to the real ones.
    """
    segment_id = passes["segment_id"].to_numpy(dtype=np.int64)
    driven_m, travel_s = (
        np.bincount(segment_id, weights=passes[column], minlength=len(segments)).astype(float)
        for column in ("driven_m", "travel_s")
    )
    prior_m = settings.prior_passes * segments["length_m"].to_numpy(dtype=float)
    prior_kmh = _class_speeds_kmh(segments, driven_m, travel_s, settings)
    prior_s = prior_m / prior_kmh * KMH_PER_M_PER_S
    return pd.DataFrame(
        {
            "segment_id": segments["segment_id"].to_numpy(),
            "period": ANY_TIME,
            "speed_kmh": _speed_kmh(driven_m + prior_m, travel_s + prior_s, otherwise=prior_kmh),
            "observations": np.bincount(segment_id, minlength=len(segments)),
            "observed_kmh": _speed_kmh(driven_m, travel_s, otherwise=np.full(len(segments), np.nan)),
            "prior_kmh": prior_kmh,
        }
    )


def _class_speeds_kmh(
    segments: pd.DataFrame, driven_m: Floats, travel_s: Floats, settings: SpeedSettings
) -> Floats:
    """Slow each segment's usual speed by as much as the traces show its class to be slower than usual.

    A class with little driving takes after the region, and a region with little keeps the usual speeds.
    """
    usual_kmh = segments["class_speed_kmh"].to_numpy(dtype=float)
    length_m = segments["length_m"].to_numpy(dtype=float)
    # However busy, a segment counts at most once: the estimate is for the quiet roads, not the main ones.
    weight = length_m / np.maximum(driven_m + settings.prior_passes * length_m, np.finfo(float).tiny)
    taken_s = weight * travel_s
    usual_s = weight * driven_m / usual_kmh * KMH_PER_M_PER_S
    prior_s = settings.prior_segments * float(np.median(length_m / usual_kmh)) * KMH_PER_M_PER_S
    region_slowness = (taken_s.sum() + prior_s) / (usual_s.sum() + prior_s)

    road_class: Ints = pd.factorize(segments["road_class"], use_na_sentinel=False)[0]
    slowness = (np.bincount(road_class, taken_s) + prior_s * region_slowness) / (
        np.bincount(road_class, usual_s) + prior_s
    )
    return np.asarray(usual_kmh / slowness[road_class])


def _speed_kmh(distance_m: Floats, time_s: Floats, *, otherwise: Floats) -> Floats:
    return np.asarray(np.divide(distance_m * KMH_PER_M_PER_S, time_s, out=otherwise.copy(), where=time_s > 0))
