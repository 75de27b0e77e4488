"""Lines, ways or edges to roads, each one line drawn in the direction in which it may be driven."""

import functools
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from ems_features.arrays import Bools, Floats, Ints
from ems_features.errors import InputError
from ems_features.ingest import places
from ems_features.ingest.columns import Roles, names
from ems_features.ingest.ids import content_ids, made_unique
from ems_features.ingest.ledger import Ingested
from ems_features.ingest.osm import NODE_IDS, is_osm
from ems_features.ingest.places import Shapes
from ems_features.ingest.road_rules import RoadRules, tag_role
from ems_features.ingest.road_tags import ROAD_TAGS, listed
from ems_features.ingest.rows import Rows
from ems_features.ingest.settings import RoadSettings
from ems_features.ingest.source import Source

_SHAPEFILE_NAME_LENGTH = 10


def _whole_or_cut(text: str) -> tuple[str, ...]:
    """Return the names, and then the same as a shapefile cuts them short."""
    return names(text) + names(" ".join(name[:_SHAPEFILE_NAME_LENGTH] for name in text.split()))


ROAD_ROLES: Roles = {
    "id": names("road_id id edge_id link_id segment_id osm_id way_id"),
    "road_class": _whole_or_cut("road_class highway fclass functional_class frc class road_type"),
    "oneway": names("oneway is_oneway"),
    "length_m": names("length_m"),
    "speed_kmh": _whole_or_cut("class_speed_kmh speed_kmh speed_kph"),
    "geometry": names("geometry geom the_geom wkt shape"),
    NODE_IDS: names(NODE_IDS),
    **{tag_role(tag): _whole_or_cut(tag) for tag in ROAD_TAGS},
}
_LINE_TYPES = (shapely.GeometryType.LINESTRING, shapely.GeometryType.MULTILINESTRING)
_ELLIPSOID = pyproj.Geod(ellps="WGS84")


def read_roads(settings: RoadSettings | Path | str) -> Ingested[gpd.GeoDataFrame]:
    """Read roads from settings or just a path, in the order of the file.

    Rows equal in every column are merged, and so are the two drawings of a two-way road. Different
    lines under one id, and the separate parts of one line, are all kept, as `id`, `id#2` and so on.
    """
    if not isinstance(settings, RoadSettings):
        settings = RoadSettings(path=Path(settings))
    source = Source("roads", settings, ROAD_ROLES)
    rows = source.read(functools.partial(_parse, settings=settings))
    kept = rows.drop_duplicates("fingerprint")
    kept = kept[~_is_drawn_again(kept)]
    parts, owners = shapely.get_parts(kept["geometry"].to_numpy(), return_index=True)
    roads = kept.iloc[owners].reset_index(drop=True)
    roads[NODE_IDS] = _node_ids_of_parts(kept, parts, owners)
    parts = np.where(roads["is_backward"], shapely.reverse(parts), parts)
    drawn_m = _lengths_m(parts)
    parts, owners, roads = parts[drawn_m > 0], owners[drawn_m > 0], roads[drawn_m > 0].reset_index(drop=True)
    drawn_m = drawn_m[drawn_m > 0]
    roads["length_m"] *= drawn_m / np.bincount(owners, drawn_m)[owners]
    if roads["road_id"].isna().any():
        shapes = pd.DataFrame({"wkt": shapely.to_wkt(parts, rounding_precision=7)})
        roads["road_id"] = roads["road_id"].fillna("road:" + content_ids(shapes))
    roads["road_id"] = made_unique(roads["road_id"])
    roads = roads.drop(columns=["fingerprint", "file", "geometry", "is_backward"])
    table = gpd.GeoDataFrame(roads, geometry=parts, crs="EPSG:4326")
    return source.ledger.close(table, usable=rows["file"], kept=kept["file"])


def _parse(rows: Rows, *, settings: RoadSettings) -> pd.DataFrame:
    rows.require("geometry", "the lines, as shapes or WKT")
    if settings.speeds_kmh:
        rows.require("road_class", "the road class, which `speeds_kmh` refers to")
    rules = RoadRules(rows, settings)
    rules.filter_closed()
    if is_osm(rows.file_name):
        is_outside = np.asarray(rows.cells("geometry").is_null())
        rows.filter(is_outside, "the extract lacks the nodes of its ways. Export it again with them")
    lines = _lines(rows)
    drawn_m = _lengths_m(lines)
    rows.reject(drawn_m == 0, "the line has no length")
    direction = rules.directions()
    return rows.frame(
        road_id=_ids(rows),
        road_class=rules.classes,
        is_oneway=direction != 0,
        is_backward=direction < 0,
        length_m=_trusted_lengths_m(rows, drawn_m),
        class_speed_kmh=rules.speeds_kmh(),
        node_ids=_node_ids(rows, lines),
        geometry=lines,
        fingerprint=rows.fingerprints(),
    )


def _ids(rows: Rows) -> pd.Series:
    """Of the ways that OSMnx has joined into one edge, in no fixed order, one lends its id."""
    ids = rows.series("id")
    is_list = ids.str.fullmatch(r"\[\d+(, \d+)+\]")
    ids[is_list] = [min(listed(text), key=int) for text in ids[is_list]]
    return ids


def _node_ids(rows: Rows, lines: Shapes) -> pd.Series:
    """A column of that name counts only if it has an id for each vertex."""
    node_ids = rows.series(NODE_IDS)
    return node_ids.where(node_ids.str.count(" ") + 1 == shapely.get_num_coordinates(lines))


def _is_drawn_again(roads: pd.DataFrame) -> Bools:
    """Mark the second drawing of a two-way road that comes once in each direction, as from OSMnx."""
    key = roads[["road_id", "road_class"]]
    may_be = (~roads["is_oneway"] & key.duplicated(keep=False)).to_numpy(copy=True)
    course = shapely.to_wkb(shapely.normalize(roads["geometry"].to_numpy()[may_be]))
    may_be[may_be.copy()] = key[may_be].assign(course=course).duplicated().to_numpy()
    return np.asarray(may_be)


def _node_ids_of_parts(roads: pd.DataFrame, parts: Shapes, owners: Ints) -> pd.Series:
    """Share each road's node ids among its parts, in the order in which they are driven."""
    node_ids = roads[NODE_IDS].iloc[owners].reset_index(drop=True)
    is_backward = roads["is_backward"].to_numpy()[owners]
    sizes = shapely.get_num_coordinates(parts)
    stops = pd.Series(sizes).groupby(owners).cumsum().to_numpy()
    changed = np.flatnonzero(node_ids.notna() & (is_backward | (np.bincount(owners)[owners] > 1)))
    node_ids.iloc[changed] = [
        " ".join(text.split()[stops[part] - sizes[part] : stops[part]][:: -1 if is_backward[part] else 1])
        for part, text in zip(changed, node_ids.iloc[changed], strict=True)
    ]
    return node_ids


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
    has_parts = (shapely.get_num_geometries(lines) > 1) & (NODE_IDS not in rows.columns)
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
