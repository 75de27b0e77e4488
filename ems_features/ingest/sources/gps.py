"""Vehicle traces to GPS fixes, in order of vehicle and time."""

import functools
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ems_features.arrays import Bools
from ems_features.errors import InputError
from ems_features.ingest.formats.files import delivered_name
from ems_features.ingest.parsing import values
from ems_features.ingest.parsing.columns import GPS_ROLES, column_names
from ems_features.ingest.parsing.times import Instants
from ems_features.ingest.settings import GpsSettings
from ems_features.ingest.sources.ledger import Ingested
from ems_features.ingest.sources.rows import Rows
from ems_features.ingest.sources.source import Source

_MAX_SPEED_KMH = 300


class FirstFix(NamedTuple):
    """A file's earliest time, and whether that lies in the hour that repeats when clocks go back."""

    recorded_at: pd.Timestamp
    is_in_repeated_hour: bool


def read_fixes(settings: GpsSettings, *, timezone: str = "UTC") -> Ingested[pd.DataFrame]:
    """Read GPS fixes, including any that are off the map. Times without a zone are in `timezone`.

    Of several fixes of one vehicle at one instant, the last file's first is kept and the rest are merged.
    """
    source = Source("gps", settings, GPS_ROLES)
    rows = source.read(functools.partial(parse_fixes, settings=settings, timezone=timezone))
    if not rows["on_mission"].any():
        raise no_mission_error(settings, rows["status"].dropna().unique())
    file_of_row = rows["file"].to_numpy()
    doubtful = np.unique(file_of_row[rows["repeats_after_s"] != 0])
    begun_inside = [file for file in doubtful if first_fix(rows[file_of_row == file]).is_in_repeated_hour]
    fixes = merge_fixes(rows, begun_inside)
    return source.ledger.close(fixes, usable=file_of_row, kept=fixes.pop("file"))


def merge_fixes(rows: pd.DataFrame, begun_inside: Collection[int]) -> pd.DataFrame:
    """Return one fix per vehicle and instant, in that order and with its `file`. `rows` is emptied.

    `begun_inside` are the files whose `first_fix` is in an hour that repeats.
    """
    vehicles = pd.factorize(rows["vehicle_id"], sort=True)[0]
    instants = _resolve_repeated_hour(rows, begun_inside)
    del rows["recorded_at"], rows["repeats_after_s"]
    order = np.lexsort((-rows["file"].to_numpy(), instants, vehicles))
    is_repeat = (np.diff(vehicles[order]) == 0) & (np.diff(instants[order]).view(np.int64) == 0)
    kept = order[np.append(True, ~is_repeat)]
    # Column by column, so that only one column is ever held twice.
    columns = {name: rows.pop(name).array.take(kept) for name in list(rows.columns)}
    fixes = pd.DataFrame(columns, copy=False)
    fixes.insert(1, "recorded_at", pd.DatetimeIndex(instants[kept], tz="UTC"))
    return fixes


def first_fix(rows: pd.DataFrame) -> FirstFix:
    """Return the earliest of some parsed rows."""
    row = rows["recorded_at"].argmin()
    return FirstFix(rows["recorded_at"].iloc[row], bool(rows["repeats_after_s"].iloc[row]))


def no_mission_error(settings: GpsSettings, statuses: Iterable[str]) -> InputError:
    """Return the error for traces in which nothing is on a mission."""
    return InputError(
        f"No fix has a status in `gps.on_mission`, {settings.on_mission}. "
        f"Correct it; the statuses include {values.commonest(pa.array(sorted(statuses), pa.string()))}."
    )


def parse_fixes(rows: Rows, *, settings: GpsSettings, timezone: str) -> pd.DataFrame:
    """Return a batch's usable rows. A time in an hour that repeats is that of its first pass."""
    rows.require("time", "the time of the fix")
    lon, lat = rows.place()
    times = rows.times("time", timezone, required=True)
    on_mission = np.ones(len(rows), dtype=np.bool_)
    if settings.on_mission:
        rows.require("status", "the status, which `on_mission` refers to")
        on_mission = values.position_in(rows.text("status"), settings.on_mission) >= 0
    speed_kmh, heading_deg = rows.numbers("speed_kmh"), rows.numbers("heading_deg")
    return rows.frame(
        vehicle_id=_vehicle_ids(rows),
        recorded_at=times.earlier,
        repeats_after_s=(times.later - times.earlier).astype("timedelta64[s]").astype(np.int16),
        lon=lon,
        lat=lat,
        # Receivers write -1, 999 and the like for "unknown".
        speed_kmh=np.where((speed_kmh >= 0) & (speed_kmh <= _MAX_SPEED_KMH), speed_kmh, np.nan),
        heading_deg=np.where((heading_deg >= 0) & (heading_deg <= 360), heading_deg % 360, np.nan),
        status=rows.series("status"),
        on_mission=on_mission,
    )


def _vehicle_ids(rows: Rows) -> pd.Series:
    file_vehicle = str(Path(delivered_name(rows.file_name).removesuffix(".gz")).with_suffix(""))
    used = {name for column in rows.assigned.values() for name in column_names(column)}
    # Only a file with no column left that could tell vehicles apart is taken as one vehicle's.
    if rows.is_one_vehicle or (
        "vehicle_id" not in rows.columns
        and (set(rows.header) <= {*used, ""} or rows.is_turned_off("vehicle_id"))
    ):
        return rows.series("vehicle_id").fillna(file_vehicle)
    rows.require("vehicle_id", 'the vehicle (give "" if each file is one vehicle)')
    vehicle_id = rows.series("vehicle_id")
    rows.reject(vehicle_id.isna().to_numpy(), "the vehicle is missing")
    return vehicle_id


def _resolve_repeated_hour(rows: pd.DataFrame, begun_inside: Collection[int]) -> Instants:
    """Return each row's instant, choosing between the two passes of the hour that repeats in autumn.

    A row is in the second pass once its vehicle's clock has jumped back. `rows` are in the order of their
    files, with `recorded_at` in the first pass. Only a file that begins inside the hour carries on from the
    files before it; any other may be a second export of the same night.
    """
    instants: Instants = rows["recorded_at"].to_numpy()
    positions = np.flatnonzero(rows["repeats_after_s"])
    if not len(positions):
        return instants
    doubtful = rows.iloc[positions].set_axis(positions)
    instants = instants.copy()
    for _, night in doubtful.groupby(["vehicle_id", instants[positions].astype("datetime64[M]")]):
        second = night[_is_second_pass(night, begun_inside)]
        instants[second.index] += second["repeats_after_s"].to_numpy().astype("timedelta64[s]")
    return instants


def _is_second_pass(night: pd.DataFrame, begun_inside: Collection[int]) -> Bools:
    """Return which of one vehicle's rows in one repeated hour are in its second pass."""
    jumps_back = night["recorded_at"].diff() < pd.Timedelta(seconds=-int(night["repeats_after_s"].max()) / 2)
    is_second: list[bool] = []
    seen: dict[tuple[object, ...], bool] = {}
    for file, rows in night.groupby("file"):
        fixes = list(rows[["recorded_at", "lon", "lat"]].itertuples(index=False, name=None))
        jumps_from_last_file, *jumps = jumps_back[rows.index]
        starts_in_second = False
        if file in begun_inside and is_second and not any(jumps):
            repeats = (seen[fix] for fix in fixes if fix in seen)
            starts_in_second = next(repeats, is_second[-1] or jumps_from_last_file)
        passes = (np.cumsum([starts_in_second, *jumps]) % 2 == 1).tolist()
        seen.update(zip(fixes, passes, strict=True))
        is_second += passes
    return np.array(is_second)
