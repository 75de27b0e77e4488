"""Stretching drives to where their missions began and ended, so that they run from door to door."""

import numpy as np
import pandas as pd

from ems_features.local_time import seconds_since
from ems_features.road_speeds.settings import SpeedSettings

_ROUNDING_S = 0.01


def door_to_door(drives: pd.DataFrame, mission_ends: pd.DataFrame, settings: SpeedSettings) -> pd.DataFrame:
    """Move each end of a drive to its mission's first or last fix, if no stop lies between them.

    Matched paths leave out pulling away, drawing up and the way off the road, which a response includes.
    `mission_ends` has `vehicle_id`, `recorded_at`, `lon`, `lat`, `is_first` and `is_last`.
    """
    drives = drives.copy()
    depart_s = seconds_since(drives["depart_at"])
    fix_s = seconds_since(mission_ends["recorded_at"])
    # With time reversed, a mission's last fix is found as its first is.
    sides = (
        ("from", "is_first", depart_s, fix_s),
        ("to", "is_last", -depart_s - drives["recorded_s"], -fix_s),
    )
    for side, flag, drive_s, mission_s in sides:
        ends = pd.DataFrame({"vehicle_id": drives["vehicle_id"], "at_s": drive_s + _ROUNDING_S})
        fixes = mission_ends.assign(at_s=mission_s, fix_s=mission_s)[mission_ends[flag].to_numpy(dtype=bool)]
        found = _latest_before(ends, fixes, settings.max_wait_s)
        drives.loc[found.index, [f"{side}_lon", f"{side}_lat"]] = found[["lon", "lat"]].to_numpy(dtype=float)
        drives.loc[found.index, "recorded_s"] += np.maximum(found["at_s"] - found["fix_s"] - _ROUNDING_S, 0)
    return drives


def _latest_before(ends: pd.DataFrame, fixes: pd.DataFrame, within_s: float) -> pd.DataFrame:
    """The fix that each end follows, for those ends that are the first to follow one."""
    found = pd.merge_asof(
        ends.astype({"vehicle_id": str}).sort_values("at_s", kind="stable").reset_index(names="drive"),
        fixes.astype({"vehicle_id": str}).sort_values("at_s", kind="stable"),
        on="at_s",
        by="vehicle_id",
        tolerance=within_s,
    )
    return found.dropna(subset="fix_s").drop_duplicates(["vehicle_id", "fix_s"]).set_index("drive")
