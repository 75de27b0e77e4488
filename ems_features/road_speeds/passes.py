"""Which passes over a segment show how fast it is driven."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats, Ints
from ems_features.road_speeds.settings import SpeedSettings

KMH_PER_M_PER_S = 3.6
OFF_MISSION = "not on a mission"
PATH_COLUMNS = ("segment_id", "entered_at", "left_at", "driven_m", "on_mission", "is_wrong_way")

_WALKING_M_PER_S = 1.4


class Passes(NamedTuple):
    """The usable passes, and what became of the other rows of the paths."""

    frame: pd.DataFrame
    """`segment_id`, `driven_m`, `travel_s` and `speed_kmh`, under the paths' own index."""
    left_out: dict[str, int]
    """Rows by the first reason that applied."""


def select_passes(paths: pd.DataFrame, segments: pd.DataFrame, settings: SpeedSettings) -> Passes:
    """Keep the rows of matched paths that show how fast a vehicle on a mission gets along a segment."""
    keep, left_out = usable_rows(paths, segments, settings)
    driven_m, travel_s = (values[keep] for values in _distance_and_time(paths))
    frame = paths.loc[keep, ["segment_id"]].assign(
        driven_m=driven_m, travel_s=travel_s, speed_kmh=driven_m / travel_s * KMH_PER_M_PER_S
    )
    return Passes(frame, left_out)


def _distance_and_time(paths: pd.DataFrame) -> tuple[Floats, Floats]:
    travel_s = (instants_us(paths["left_at"]) - instants_us(paths["entered_at"])) / 1e6
    return paths["driven_m"].to_numpy(dtype=float), travel_s


def instants_us(times: pd.Series) -> Ints:
    """Microseconds since the Unix epoch."""
    return np.asarray(times.to_numpy(dtype="datetime64[us]").view(np.int64))


def usable_rows(
    paths: pd.DataFrame, segments: pd.DataFrame, settings: SpeedSettings
) -> tuple[Bools, dict[str, int]]:
    """Which rows `select_passes` keeps, and a count of the others by the first reason that applied."""
    driven_m, travel_s = _distance_and_time(paths)
    limit_kmh = believable_kmh(segments, settings)[paths["segment_id"].to_numpy(dtype=np.int64)]
    reasons = {
        OFF_MISSION: ~paths["on_mission"].to_numpy(dtype=bool),
        "against a one-way street": paths["is_wrong_way"].to_numpy(dtype=bool),
        "without distance or time": ~((driven_m > 0) & (travel_s > 0)),
        "too fast": driven_m * KMH_PER_M_PER_S > limit_kmh * travel_s,
        "stopped": holds_a_stop(driven_m, travel_s, settings),
    }
    keep = np.ones(len(paths), dtype=bool)
    left_out = {}
    for reason, applies in reasons.items():
        left_out[reason] = int(np.count_nonzero(keep & applies))
        keep &= ~applies
    return keep, left_out


def believable_kmh(segments: pd.DataFrame, settings: SpeedSettings) -> Floats:
    """Return the highest plausible speed on each segment."""
    usual_kmh = segments["class_speed_kmh"].to_numpy(dtype=float)
    if np.ptp(usual_kmh) == 0:
        # Roads without classes all have the default speed, motorways too, so it says nothing about them.
        return np.full(len(segments), settings.max_speed_kmh)
    return np.asarray(np.minimum(settings.max_usual_ratio * usual_kmh, settings.max_speed_kmh))


def holds_a_stop(driven_m: Floats, travel_s: Floats, settings: SpeedSettings) -> Bools:
    """Whether a pass took too long for traffic to be the reason."""
    return np.asarray(travel_s > driven_m / _WALKING_M_PER_S + settings.max_wait_s)
