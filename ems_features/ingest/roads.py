"""A layer of lines to roads, each one line drawn in the direction in which it may be driven."""

import functools
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from ems_features.arrays import Floats, Ints
from ems_features.errors import InputError
from ems_features.ingest import places, values
from ems_features.ingest.columns import Roles, names
from ems_features.ingest.ids import content_ids, made_unique
from ems_features.ingest.ledger import Ingested
from ems_features.ingest.places import Shapes
from ems_features.ingest.road_classes import OSM_SPEEDS_KMH, UNDRIVABLE_CLASSES
from ems_features.ingest.rows import Rows
from ems_features.ingest.settings import RoadSettings
from ems_features.ingest.source import Source

ROAD_ROLES: Roles = {
    "id": names("road_id id edge_id link_id segment_id osm_id way_id"),
    "road_class": names("road_class highway fclass functional_class frc class road_type"),
    "oneway": names("oneway is_oneway"),
    "length_m": names("length_m"),
    "speed_kmh": names("class_speed_kmh speed_kmh speed_kph"),
    "geometry": names("geometry geom the_geom wkt shape"),
}
_FORWARD = ("true", "yes", "y", "1", "ft", "forward")
_BACKWARD = ("-1", "tf", "reverse", "backward")
_BOTH = ("false", "no", "n", "0", "b", "both", "reversible", "alternating", "")
_LINE_TYPES = (shapely.GeometryType.LINESTRING, shapely.GeometryType.MULTILINESTRING)
_ELLIPSOID = pyproj.Geod(ellps="WGS84")


def read_roads(settings: RoadSettings | Path | str) -> Ingested[gpd.GeoDataFrame]:
    """Read roads from settings or just a path, in the order of the file.

    Rows equal in every column are merged. Different lines under one id, and the separate parts of
    one line, are all kept, as `id`, `id#2` and so on.
    """
    if not isinstance(settings, RoadSettings):
        settings = RoadSettings(path=Path(settings))
    source = Source("roads", settings, ROAD_ROLES)
    rows = source.read(functools.partial(_parse, settings=settings))
    kept = rows.drop_duplicates("fingerprint")
    parts, owners = shapely.get_parts(kept["geometry"].to_numpy(), return_index=True)
    drawn_m = _lengths_m(parts)
    parts, owners, drawn_m = parts[drawn_m > 0], owners[drawn_m > 0], drawn_m[drawn_m > 0]
    roads = kept.iloc[owners].reset_index(drop=True)
    roads["length_m"] *= drawn_m / np.bincount(owners, drawn_m)[owners]
    if roads["road_id"].isna().any():
        shapes = pd.DataFrame({"wkt": shapely.to_wkt(parts, rounding_precision=7)})
        roads["road_id"] = roads["road_id"].fillna("road:" + content_ids(shapes))
    roads["road_id"] = made_unique(roads["road_id"])
    roads = roads.drop(columns=["fingerprint", "file", "geometry"])
    table = gpd.GeoDataFrame(roads, geometry=parts, crs="EPSG:4326")
    return source.ledger.close(table, usable=rows["file"], kept=kept["file"])


def _parse(rows: Rows, *, settings: RoadSettings) -> pd.DataFrame:
    rows.require("geometry", "the lines, as shapes or WKT")
    if settings.speeds_kmh:
        rows.require("road_class", "the road class, which `speeds_kmh` refers to")
    undrivable = [name for name in UNDRIVABLE_CLASSES if name not in settings.speeds_kmh]
    rows.filter(
        values.position_in(rows.text("road_class"), undrivable) >= 0,
        "all are paths or the like. To drive on a class, give it a speed in `roads.speeds_kmh`",
    )
    lines = _lines(rows)
    drawn_m = _lengths_m(lines)
    rows.reject(drawn_m == 0, "the line has no length")
    direction = _directions(rows)
    return rows.frame(
        road_id=rows.series("id"),
        road_class=values.to_series(values.as_codes(rows.text("road_class"))).fillna("unknown"),
        is_oneway=direction != 0,
        length_m=_trusted_lengths_m(rows, drawn_m),
        class_speed_kmh=_speeds_kmh(rows, settings),
        geometry=np.where(direction < 0, shapely.reverse(lines), lines),
        fingerprint=rows.fingerprints(),
    )


def _lines(rows: Rows) -> Shapes:
    """Return lines in longitude and latitude, None for the rows that this rejects."""
    lines = shapely.force_2d(places.parse_shapes(rows.cells("geometry")))
    rows.reject(shapely.is_missing(lines), "the geometry is missing or unreadable")
    rows.reject(~np.isin(shapely.get_type_id(lines), _LINE_TYPES), "the geometry is not a line")
    coordinates, owners = shapely.get_coordinates(lines, return_index=True)
    x, y = coordinates.T
    lon, lat = places.to_lon_lat(x, y, rows.crs)
    for has_fault, reason in places.place_faults(x, y, lon, lat):
        rows.reject(np.bincount(owners[has_fault], minlength=len(rows)) > 0, reason)
    lines[~rows.is_usable] = None
    lines = shapely.set_coordinates(lines, np.column_stack([lon, lat])[rows.is_usable[owners]])
    has_parts = shapely.get_num_geometries(lines) > 1
    lines[has_parts] = shapely.line_merge(lines[has_parts], directed=True)
    return np.asarray(lines)


def _lengths_m(lines: Shapes) -> Floats:
    parts, owners = shapely.get_parts(lines, return_index=True)
    coordinates, part = shapely.get_coordinates(parts, return_index=True)
    lon, lat = coordinates.T
    is_step = part[1:] == part[:-1]
    steps_m = np.asarray(_ELLIPSOID.line_lengths(lon, lat)) if len(lon) else np.empty(0)
    totals = np.bincount(owners[part[1:][is_step]], steps_m[is_step], minlength=len(lines))
    return totals.astype(np.float64)


def _directions(rows: Rows) -> Ints:
    """Return 1 for one-way as drawn, -1 for one-way against the drawing, and 0 for two-way."""
    text = rows.text("oneway")
    meanings = dict.fromkeys(_FORWARD, 1) | dict.fromkeys(_BACKWARD, -1) | dict.fromkeys(_BOTH, 0)
    # Beside B for both, F and T mean "from" and "to"; without it they mean false and true.
    has_both = (values.position_in(text, ["b"]) >= 0).any()
    meanings |= {"f": 1, "t": -1} if has_both else {"f": 0, "t": 1}
    positions = values.position_in(text, list(meanings))
    rows.reject(positions < 0, "the one-way value is none of yes, no, true, false, 1, 0 and -1")
    if "oneway" not in rows.columns:
        rows.note(rows.is_usable, "there is no one-way column, so the road is two-way")
        return np.zeros(len(rows), dtype=np.int64)
    # OpenStreetMap leaves the tag off motorways, which are one-way unless it says otherwise.
    is_motorway = values.position_in(rows.text("road_class"), ["motorway"]) >= 0
    return np.where(is_motorway & ~values.is_filled(text), 1, np.array([*meanings.values()])[positions])


def _trusted_lengths_m(rows: Rows, drawn_m: Floats) -> Floats:
    """Prefer the stated length, since a simplified line is shorter than its road."""
    stated_m = rows.numbers("length_m")
    is_stated = rows.is_usable & (stated_m > 0)
    if not is_stated.any():
        return drawn_m
    ratio = np.divide(stated_m, drawn_m, out=np.full(len(rows), np.nan), where=is_stated)
    usual_ratio = np.nanmedian(ratio)
    if not 0.8 < usual_ratio < 2:
        raise InputError(
            f"In {rows.file_name}, {rows.columns['length_m']!r} is typically {usual_ratio:.3g} "
            'times the length of the line, so it is not in metres. Set `roads.columns.length_m = ""`'
            " to measure the lines, or correct `roads.crs`."
        )
    rows.note(ratio < 0.8, "the stated length is shorter than the line, so the line was measured")
    return np.where(ratio >= 0.8, stated_m, drawn_m)


def _speeds_kmh(rows: Rows, settings: RoadSettings) -> Floats:
    """Take the user's speed for the class, else the file's, else the class's usual one."""
    road_class = rows.text("road_class")

    def look_up(table: dict[str, float]) -> Floats:
        return np.array([*table.values(), np.nan])[values.position_in(road_class, list(table))]

    stated = rows.numbers("speed_kmh")
    speeds = look_up(settings.speeds_kmh)
    for fallback in (np.where((stated > 0) & (stated <= 200), stated, np.nan), look_up(OSM_SPEEDS_KMH)):
        speeds = np.where(np.isnan(speeds), fallback, speeds)
    rows.note(
        np.isnan(speeds),
        f"the class has no speed in `speeds_kmh`, so {settings.default_speed_kmh:g} km/h is assumed",
    )
    return np.where(np.isnan(speeds), settings.default_speed_kmh, speeds)
