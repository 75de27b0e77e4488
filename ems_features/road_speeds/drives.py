"""On-mission driving: which passes over a segment show its speed, and the whole drives that they make up."""

from collections.abc import Sequence
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ems_features.arrays import Bools, Floats, Ints
from ems_features.geo import distance_m
from ems_features.local_time import seconds_since
from ems_features.periods import period_index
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


DRIVE_COLUMNS = ("vehicle_id", "trip_id", "seq", *PATH_COLUMNS)

_SAME_MOMENT_US = 1_000_000
_MINUTE_US = 60_000_000
_SHORTEST_M = 0.01

_ROUNDING_S = 0.01


class Driving(NamedTuple):
    """Unbroken runs of on-mission driving."""

    drives: pd.DataFrame
    """`vehicle_id`, `depart_at`, `period`, `from_lon`, `from_lat`, `to_lon`, `to_lat`, `straight_m`
    and `recorded_s`, indexed by the drive's number."""
    passes: pd.DataFrame
    """In the order driven: `drive`, `segment_id`, `period`, `driven_m`, `share` (of the segment's length),
    `travel_s` and `is_usable`."""

    def only(self, is_kept: Bools) -> "Driving":
        """The drives picked by a mask, and their passes."""
        drives = self.drives[is_kept]
        return Driving(drives, self.passes[self.is_pass_of(drives)])

    def is_pass_of(self, drives: pd.DataFrame) -> Bools:
        """Return a mask over `passes` of those that belong to some rows of `self.drives`."""
        is_chosen = np.zeros(self.drives.index.to_numpy().max(initial=-1) + 1, dtype=bool)
        is_chosen[drives.index] = True
        return np.asarray(is_chosen[self.passes["drive"].to_numpy()])


def find_driving(
    paths: pd.DataFrame, segments: gpd.GeoDataFrame, settings: SpeedSettings, *, timezone: str
) -> tuple[Driving, dict[str, int]]:
    """Cut matched paths, whose rows may come in any order, at every stop, gap and end of a mission.

    Also returns how many rows teach no speed, by reason. A row that is too fast or against the traffic
    stays in its drive, as the drive's whole time is still true.
    """
    is_usable, left_out = usable_rows(paths, segments, settings)
    entered_us, left_us = instants_us(paths["entered_at"]), instants_us(paths["left_at"])
    driven_m, travel_s = paths["driven_m"].to_numpy(dtype=float), (left_us - entered_us) / 1e6
    is_kept = paths["on_mission"].to_numpy(dtype=bool) & ~holds_a_stop(driven_m, travel_s, settings)
    trip = pd.factorize(paths["trip_id"], sort=True)[0]
    rows = np.argsort((trip << 32) + paths["seq"].to_numpy(), kind="stable")
    rows = rows[is_kept[rows]]
    entered_us, left_us, driven_m = entered_us[rows], left_us[rows], driven_m[rows]
    segment = paths["segment_id"].to_numpy(dtype=np.int32)[rows]

    starts = np.ones(len(rows), dtype=bool)
    vehicle = pd.factorize(paths["vehicle_id"])[0][rows]
    starts[1:] = (np.diff(vehicle) != 0) | (np.abs(entered_us[1:] - left_us[:-1]) > _SAME_MOMENT_US)
    passes = {
        "drive": starts.cumsum(dtype=np.int32) - 1,
        "segment_id": segment,
        "period": _periods(entered_us, timezone, settings),
        "driven_m": driven_m,
        "share": driven_m / lengths_m(segments)[segment],
        "travel_s": travel_s[rows],
        "is_usable": is_usable[rows],
    }
    first, last = np.flatnonzero(starts), np.flatnonzero(np.roll(starts, -1))
    first_rows = paths.iloc[rows[first]]
    drives = _ends(segments, first_rows, paths.iloc[rows[last]]).assign(
        vehicle_id=first_rows["vehicle_id"].array,
        depart_at=first_rows["entered_at"].array,
        period=passes["period"][first],
        recorded_s=(left_us[last] - entered_us[first]) / 1e6,
    )
    return Driving(drives, pd.DataFrame(passes, copy=False)), left_out


def join_driving(parts: Sequence[Driving]) -> Driving:
    """Several results of `find_driving` as one, with the drives numbered anew. Their passes are emptied."""
    firsts = np.cumsum([0, *(len(part.drives) for part in parts[:-1])], dtype=np.int32)
    # Column by column, so that only one column is ever held twice.
    passes = {
        name: np.concatenate([part.passes.pop(name) for part in parts]) for name in list(parts[0].passes)
    }
    passes["drive"] += firsts.repeat([len(part.passes) for part in parts])
    drives = pd.concat([part.drives for part in parts], ignore_index=True)
    return Driving(drives, pd.DataFrame(passes, copy=False))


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


def lengths_m(segments: pd.DataFrame) -> Floats:
    """Return the segments' lengths, raised to at least a centimetre so that they can be divided by."""
    return np.asarray(np.maximum(segments["length_m"].to_numpy(dtype=float), _SHORTEST_M))


def _periods(time_us: Ints, timezone: str, settings: SpeedSettings) -> Ints:
    """Return each time's period, looked up once per distinct minute."""
    minute, minutes = pd.factorize(time_us // _MINUTE_US)
    starts = pd.DatetimeIndex(minutes * _MINUTE_US, dtype="datetime64[us, UTC]")
    return np.asarray(period_index(starts, timezone, settings.periods).astype(np.int16)[minute])


def _ends(segments: gpd.GeoDataFrame, first: pd.DataFrame, last: pd.DataFrame) -> pd.DataFrame:
    from_lon, from_lat = _place(segments, first, is_start=True)
    to_lon, to_lat = _place(segments, last, is_start=False)
    return pd.DataFrame(
        {"from_lon": from_lon, "from_lat": from_lat, "to_lon": to_lon, "to_lat": to_lat}
    ).assign(straight_m=distance_m(from_lon, from_lat, to_lon, to_lat))


def _place(segments: gpd.GeoDataFrame, rows: pd.DataFrame, *, is_start: bool) -> Floats:
    """Longitudes and latitudes: a drive's first row runs to its segment's end, its last from the start."""
    segment: Ints = rows["segment_id"].to_numpy(dtype=np.int64)
    driven = np.minimum(rows["driven_m"].to_numpy(dtype=float) / lengths_m(segments)[segment], 1)
    share = np.where(rows["is_wrong_way"].to_numpy(dtype=bool) == is_start, driven, 1 - driven)
    points = shapely.line_interpolate_point(segments.geometry.to_numpy()[segment], share, normalized=True)
    return np.asarray(shapely.get_coordinates(points).T)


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
