"""On-mission driving as whole drives from one place to another, and as the passes that make them up."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ems_features.arrays import Bools, Floats, Ints
from ems_features.geo import LocalPlane
from ems_features.local_time import seconds_since
from ems_features.periods import period_index
from ems_features.road_speeds.passes import PATH_COLUMNS, holds_a_stop, usable_rows
from ems_features.road_speeds.settings import SpeedSettings

DRIVE_COLUMNS = ("vehicle_id", *PATH_COLUMNS)

_SAME_MOMENT_S = 1.0
_SHORTEST_M = 0.01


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
        return Driving(drives, self.passes[self.passes["drive"].isin(drives.index)])


def find_driving(
    paths: pd.DataFrame, segments: gpd.GeoDataFrame, settings: SpeedSettings, *, timezone: str
) -> tuple[Driving, dict[str, int]]:
    """Cut matched paths, in the order driven, at every stop, gap and end of a mission.

    Also returns how many rows teach no speed, by reason. A row that is too fast or against the traffic
    stays in its drive, as the drive's whole time is still true.
    """
    is_usable, left_out = usable_rows(paths, segments, settings)
    on_mission = paths["on_mission"].to_numpy(dtype=bool)
    paths, is_usable = paths[on_mission], is_usable[on_mission]
    entered_s, left_s = seconds_since(paths["entered_at"]), seconds_since(paths["left_at"])
    is_kept = ~holds_a_stop(paths["driven_m"].to_numpy(dtype=float), left_s - entered_s, settings)
    paths, entered_s, left_s = paths[is_kept], entered_s[is_kept], left_s[is_kept]

    starts = np.ones(len(paths), dtype=bool)
    vehicle = pd.factorize(paths["vehicle_id"])[0]
    starts[1:] = (np.diff(vehicle) != 0) | (np.abs(entered_s[1:] - left_s[:-1]) > _SAME_MOMENT_S)
    passes = pd.DataFrame(
        {
            "drive": starts.cumsum(dtype=np.int32) - 1,
            "segment_id": paths["segment_id"].to_numpy(dtype=np.int64),
            "period": period_index(paths["entered_at"], timezone, settings.periods).astype(np.int16),
            "driven_m": paths["driven_m"].to_numpy(dtype=float),
            "share": paths["driven_m"].to_numpy(dtype=float) / lengths_m(segments)[paths["segment_id"]],
            "travel_s": left_s - entered_s,
            "is_usable": is_usable[is_kept],
        }
    )
    first, last = np.flatnonzero(starts), np.flatnonzero(np.roll(starts, -1))
    drives = _ends(segments, paths.iloc[first], paths.iloc[last]).assign(
        vehicle_id=paths["vehicle_id"].array[first],
        depart_at=paths["entered_at"].array[first],
        period=passes["period"].to_numpy()[first],
        recorded_s=left_s[last] - entered_s[first],
    )
    return Driving(drives, passes), left_out


def _ends(segments: gpd.GeoDataFrame, first: pd.DataFrame, last: pd.DataFrame) -> pd.DataFrame:
    from_lon, from_lat = _place(segments, first, is_start=True)
    to_lon, to_lat = _place(segments, last, is_start=False)
    plane = plane_of(segments)
    straight_m = np.hypot(*np.subtract(plane.to_metres(from_lon, from_lat), plane.to_metres(to_lon, to_lat)))
    return pd.DataFrame(
        {"from_lon": from_lon, "from_lat": from_lat, "to_lon": to_lon, "to_lat": to_lat}
    ).assign(straight_m=straight_m)


def lengths_m(segments: pd.DataFrame) -> Floats:
    """Lengths that are safe to divide by."""
    return np.asarray(np.maximum(segments["length_m"].to_numpy(dtype=float), _SHORTEST_M))


def plane_of(segments: gpd.GeoDataFrame) -> LocalPlane:
    """A plane in metres that suits these roads."""
    return LocalPlane.around(*shapely.get_coordinates(segments.geometry.to_numpy()).T)


def _place(segments: gpd.GeoDataFrame, rows: pd.DataFrame, *, is_start: bool) -> Floats:
    """Longitudes and latitudes: a drive's first row runs to its segment's end, its last from the start."""
    segment: Ints = rows["segment_id"].to_numpy(dtype=np.int64)
    driven = np.minimum(rows["driven_m"].to_numpy(dtype=float) / lengths_m(segments)[segment], 1)
    share = np.where(rows["is_wrong_way"].to_numpy(dtype=bool) == is_start, driven, 1 - driven)
    points = shapely.line_interpolate_point(segments.geometry.to_numpy()[segment], share, normalized=True)
    return np.asarray(shapely.get_coordinates(points).T)
