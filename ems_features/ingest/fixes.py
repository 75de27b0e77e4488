"""Vehicle traces to GPS fixes, in order of vehicle and time."""

import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from ems_features.arrays import Ints
from ems_features.errors import InputError
from ems_features.ingest import values
from ems_features.ingest.columns import PLACE_ROLES, Roles, names, time_names
from ems_features.ingest.ledger import Ingested
from ems_features.ingest.rows import Rows
from ems_features.ingest.settings import GpsSettings
from ems_features.ingest.source import Source
from ems_features.ingest.times import Instants

GPS_ROLES: Roles = {
    "vehicle_id": names(
        "vehicle_id vehicle unit_id unit ambulance_id ambulance callsign device_id taxi_id cab "
        "track_id trace_id trip_id"
    ),
    "time": (*time_names("recorded gps fix"), *names("timestamp datetime time epoch ts date")),
    # A bare "speed" could be in any unit, so it has to be mapped.
    "speed_kmh": names("speed_kmh speed_kph"),
    "heading_deg": names("heading_deg heading bearing course"),
    "status": names("status unit_status vehicle_status"),
    **PLACE_ROLES,
}
_MAX_SPEED_KMH = 300


def read_fixes(
    settings: GpsSettings | Path | str, *, timezone: str = "UTC", files: Mapping[str, Path] | None = None
) -> Ingested[pd.DataFrame]:
    """Read GPS fixes from settings or just a path. Fixes off the map are kept.

    Of several fixes of one vehicle at one instant, the first is kept and the rest are merged.
    """
    if not isinstance(settings, GpsSettings):
        settings = GpsSettings(path=Path(settings))
    source = Source("gps", settings, GPS_ROLES, files)
    rows = source.read(functools.partial(_parse, settings=settings, timezone=timezone))
    if not rows["on_mission"].any():
        statuses = pa.array(rows["status"].dropna().unique().tolist(), pa.string())
        raise InputError(
            f"No fix has a status in `gps.on_mission`, {settings.on_mission}. "
            f"Correct it; the statuses include {values.commonest(statuses)}."
        )
    vehicles = pd.factorize(rows["vehicle_id"], sort=True)[0]
    instants = _resolve_repeated_hour(
        vehicles, rows.pop("recorded_at").to_numpy(), rows.pop("repeats_after_s").to_numpy()
    )
    order = np.lexsort((instants, vehicles))
    is_repeat = (np.diff(vehicles[order]) == 0) & (np.diff(instants[order]).view(np.int64) == 0)
    kept = order[np.append(True, ~is_repeat)]
    file_of_row = rows.pop("file").to_numpy()
    # Column by column, so that only one column is ever held twice.
    columns = {name: rows.pop(name).array.take(kept) for name in list(rows.columns)}
    fixes = pd.DataFrame(columns, copy=False)
    fixes.insert(1, "recorded_at", pd.DatetimeIndex(instants[kept], tz="UTC"))
    return source.ledger.close(fixes, usable=file_of_row, kept=file_of_row[kept])


def _parse(rows: Rows, *, settings: GpsSettings, timezone: str) -> pd.DataFrame:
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
    # Only a file with no column left that could tell vehicles apart is taken as one vehicle's.
    if "vehicle_id" not in rows.columns and (
        set(rows.header) <= {*rows.columns.values(), ""} or rows.is_turned_off("vehicle_id")
    ):
        return pd.Series([str(Path(rows.file_name).with_suffix(""))] * len(rows), dtype="str")
    rows.require("vehicle_id", 'the vehicle (give "" if each file is one vehicle)')
    vehicle_id = rows.series("vehicle_id")
    rows.reject(vehicle_id.isna().to_numpy(), "the vehicle is missing")
    return vehicle_id


def _resolve_repeated_hour(vehicles: Ints, instants: Instants, repeats_after_s: Ints) -> Instants:
    """Move to the second pass of a repeated hour the fixes after a vehicle's clock jumps back."""
    rows = np.flatnonzero(repeats_after_s)
    if not len(rows):
        return instants
    times = pd.Series(instants[rows])
    shift = repeats_after_s[rows].astype("timedelta64[s]")
    nights = [vehicles[rows], instants[rows].astype("datetime64[M]")]
    jumps_back = times.groupby(nights).diff() < -shift / 2
    is_second = jumps_back.groupby(nights).cumsum().to_numpy() % 2 == 1
    instants = instants.copy()
    instants[rows[is_second]] += shift[is_second]
    return instants
