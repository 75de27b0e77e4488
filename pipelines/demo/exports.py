"""The city's records as a service would export them, with faults of known kinds mixed in."""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from pipelines.demo.layout import TIMEZONE, to_lon_lat
from pipelines.demo.streets import Streets

CALL_COLUMNS = {
    "call_id": "Incident",
    "unit_id": "Unit",
    "priority": "Priority",
    "lon": "Longitude",
    "lat": "Latitude",
    "received_at": "Received",
    "dispatched_at": "Dispatched",
    "en_route_at": "En Route",
    "on_scene_at": "On Scene",
    "left_scene_at": "Left Scene",
    "at_hospital_at": "At Hospital",
    "available_at": "Available",
}
_OTHER_COLUMNS = {"Type": "Type", "unit_type": "Unit Type", "destination": "Destination"}
_CALL_FAULTS: dict[str, dict[str, object]] = {
    "place at (0, 0)": {"lon": 0.0, "lat": 0.0},
    "no place": {"lon": np.nan, "lat": np.nan},
    "latitude out of range": {"lat": 387.0},
    "no time": {"received_at": ""},
    "unreadable time": {"received_at": "see notes"},
}
_FIX_FAULTS: dict[str, dict[str, object]] = {
    "place at (0, 0)": {"lon": 0.0, "lat": 0.0},
    "no place": {"lon": np.nan, "lat": np.nan},
}
_POI_FAULTS: dict[str, dict[str, object]] = {"no place": {"lon": np.nan, "lat": np.nan}}
_ROWS_PER_FAULT = 2
_REPEATED_ROWS = 6
_FIRE_CALLS = 25


@dataclass(frozen=True)
class Export:
    """What became of a file's rows, if they are read rightly."""

    kept: int
    merged: int = 0
    filtered: int = 0
    faults: tuple[tuple[int, str], ...] = ()
    """The rows to reject: position among the file's rows, from 0, and what is wrong."""


def write_calls(path: Path, calls: pd.DataFrame, responses: pd.DataFrame, rng: np.random.Generator) -> Export:
    """Write a row per unit sent, in local time with no zone, among a few calls about fires."""
    rows = responses.merge(calls, on="call_id").assign(Type="Medical", unit_type="Ambulance")
    rows = rows.filter([*CALL_COLUMNS, *_OTHER_COLUMNS])
    for name in rows.columns[rows.columns.str.endswith("_at")]:
        clock = rows[name].dt.tz_convert(TIMEZONE).dt.tz_localize(None)
        rows[name] = clock.dt.strftime("%Y-%m-%d %H:%M:%S")
    fires = rows.sample(_FIRE_CALLS, random_state=rng).assign(Type="Fire", unit_id="E01", unit_type="Engine")
    fires = fires.drop(columns=["left_scene_at", "at_hospital_at", "destination"], errors="ignore")
    fires["call_id"] = [f"F{n + 1:06d}" for n in range(len(fires))]
    repeats = rows.sample(_REPEATED_ROWS, random_state=rng)
    bad = _spoil(rows, _CALL_FAULTS, rng)
    bad["call_id"] = [f"X{n + 1:06d}" for n in range(len(bad))]
    mixed, faults = _mix(rows, fires, repeats, bad)
    mixed.rename(columns=CALL_COLUMNS | _OTHER_COLUMNS).to_csv(path, index=False)
    return Export(len(calls), len(rows) - len(calls) + len(repeats), len(fires), faults)


def write_fixes(path: Path, fixes: pd.DataFrame, rng: np.random.Generator) -> Export:
    """Write the traces, with some fixes sent twice and some sent without a position."""
    repeats = fixes.sample(_REPEATED_ROWS, random_state=rng)
    bad = _spoil(fixes, _FIX_FAULTS, rng)
    bad["recorded_at"] += pd.Timedelta(seconds=1)
    mixed, faults = _mix(fixes, repeats, bad)
    mixed.rename(columns={"recorded_at": "time"}).to_parquet(path, index=False)
    return Export(len(fixes), merged=len(repeats), faults=faults)


def write_pois(path: Path, pois: pd.DataFrame, rng: np.random.Generator) -> Export:
    """Write the points of interest, a few without a position."""
    rows = pois[["name", "category", "lon", "lat"]]
    mixed, faults = _mix(rows, _spoil(rows, _POI_FAULTS, rng))
    mixed.to_csv(path, index=False)
    return Export(len(rows), faults=faults)


def write_roads(path: Path, streets: Streets) -> Export:
    """Write the roads, tagged as OpenStreetMap would; the last has lost its geometry."""
    roads = streets.roads
    lines = shapely.linestrings(to_lon_lat(streets.shapes.reshape(-1, 2)).reshape(streets.shapes.shape))
    tags = {
        "road_id": [*roads["road_id"], "R-planned"],
        "highway": [*roads["road_class"], "residential"],
        "oneway": [*np.where(roads["is_oneway"], "yes", "no"), "no"],
    }
    gpd.GeoDataFrame(tags, geometry=[*np.asarray(lines), None], crs=4326).to_file(path)
    return Export(len(roads), faults=((len(roads), "no geometry"),))


def write_stations(path: Path, stations: pd.DataFrame) -> Export:
    """Write the stations as points."""
    points = gpd.points_from_xy(stations["lon"], stations["lat"])
    gpd.GeoDataFrame(stations[["name"]], geometry=points, crs=4326).to_file(path)
    return Export(len(stations))


def write_hospitals(path: Path, hospitals: pd.DataFrame) -> Export:
    """Write the hospitals, and one that has closed."""
    rows = hospitals[["name", "lon", "lat"]].assign(status="open")
    closed = rows.head(1).assign(name="Old Infirmary", status="closed")
    closed["lat"] = (closed["lat"] + 0.01).round(6)
    pd.concat([rows, closed]).to_csv(path, index=False)
    return Export(len(rows), filtered=len(closed))


def _spoil(
    rows: pd.DataFrame, faults: dict[str, dict[str, object]], rng: np.random.Generator
) -> pd.DataFrame:
    """Copy a few rows for each fault, and overwrite their cells with it."""
    return pd.concat(
        rows.sample(_ROWS_PER_FAULT, random_state=rng).assign(fault=fault, **cells)
        for fault, cells in faults.items()
    )


def _mix(*parts: pd.DataFrame) -> tuple[pd.DataFrame, tuple[tuple[int, str], ...]]:
    """Put each added row after the one it was copied from, and note where the bad ones land."""
    rows = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    faults = rows.pop("fault").dropna()
    return rows, tuple(zip(faults.index.tolist(), faults.tolist(), strict=True))
