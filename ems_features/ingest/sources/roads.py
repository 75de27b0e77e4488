"""Lines, ways or edges to roads, each one line drawn in the direction in which it may be driven."""

import functools
from collections.abc import Callable
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
from numpy.typing import NDArray

from ems_features.arrays import Bools, Floats, Ints, Shapes
from ems_features.errors import InputError
from ems_features.geo import ELLIPSOID
from ems_features.ingest.formats.osm import NODE_IDS, is_osm
from ems_features.ingest.parsing import places, road_tags, values
from ems_features.ingest.parsing.columns import Roles, names, plain_name
from ems_features.ingest.parsing.road_tags import OSM_SPEEDS_KMH, PATH_CLASSES, ROAD_TAGS, SLOW_KMH
from ems_features.ingest.parsing.values import content_ids, made_unique
from ems_features.ingest.settings import RoadSettings
from ems_features.ingest.sources.ledger import Ingested
from ems_features.ingest.sources.rows import Rows
from ems_features.ingest.sources.source import Source

# Elsewhere a column named `access` or `service` means something else.
_TAGS_OF_ANY_LAYER = ("oneway", "junction", "maxspeed", "maxspeed:forward", "maxspeed:backward")
_SHAPEFILE_NAME_LENGTH = 10
_LINE_TYPES = (shapely.GeometryType.LINESTRING, shapely.GeometryType.MULTILINESTRING)


def _tag_role(tag: str) -> str:
    """Return the role of the column that holds a tag."""
    return tag.replace(":", "_")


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
    **{_tag_role(tag): _whole_or_cut(tag) for tag in ROAD_TAGS},
}


def read_roads(settings: RoadSettings) -> Ingested[gpd.GeoDataFrame]:
    """Read the roads, in the order of the file.

    Rows equal in every column are merged, and so are the two drawings of a two-way road. Different
    lines under one id, and the separate parts of one line, are all kept, as `id`, `id#2` and so on.
    """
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
    rules = _RoadRules(rows, settings)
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
    """Return the roads' ids. An edge that OSMnx joined from several ways, in any order, takes the lowest."""
    ids = rows.series("id")
    is_list = ids.str.fullmatch(r"\[\d+(, \d+)+\]")
    ids[is_list] = [min(road_tags.tag_values(text), key=int) for text in ids[is_list]]
    return ids


def _node_ids(rows: Rows, lines: Shapes) -> pd.Series:
    """Return each line's node ids; null unless there is one for every vertex."""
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
    steps_m = np.asarray(ELLIPSOID.line_lengths(lon, lat)) if len(lon) else np.empty(0)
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


class _RoadRules:
    """Decides from a batch's classes and tags which roads are driven, in which direction, and how fast.

    Each rule is evaluated once for each distinct set of tags.
    """

    def __init__(self, rows: Rows, settings: RoadSettings) -> None:
        self._rows, self._settings = rows, settings
        self._is_graph = NODE_IDS in rows.columns
        is_osm = plain_name(str(rows.columns.get("road_class"))) == "highway"
        self._is_strict = is_osm and self._is_graph
        keys = ("oneway", *ROAD_TAGS) if is_osm else _TAGS_OF_ANY_LAYER
        roles = {"highway": "road_class"} | {k: _tag_role(k) for k in keys if _tag_role(k) in rows.columns}
        codes = pd.DataFrame(
            {key: values.to_series(values.as_codes(rows.text(role))) for key, role in roles.items()}
        ).fillna("")
        self._kind = codes.groupby(list(codes), sort=False).ngroup().to_numpy()
        kinds = codes.drop_duplicates().to_dict("records")
        self._tags = [{key: value for key, value in tags.items() if value} for tags in kinds]
        for tags in self._tags:
            if "highway" in tags:
                tags["highway"] = road_tags.slowest_class(tags["highway"])
        # Beside B for both, F and T mean "from" and "to"; without it they mean false and true.
        has_both = any(tags.get("oneway") == "b" for tags in self._tags)
        self._letters = {"f": 1, "t": -1} if has_both else {"f": 0, "t": 1}
        self.classes = pd.Series(self._each(lambda tags: tags.get("highway", "unknown")), dtype="str")

    def filter_closed(self) -> None:
        """Leave out what an ambulance cannot count on."""
        own = {name.lower() for name in self._settings.speeds_kmh}
        self._rows.filter(
            self._each(lambda tags: road_tags.is_closed(tags, own_classes=own, is_strict=self._is_strict)),
            "all are paths, closed roads or the like. To drive on a class, give it a speed in "
            "`roads.speeds_kmh`",
        )
        is_reversible = self._each(road_tags.is_reversible)
        self._rows.note(is_reversible, "the direction changes during the day, so the road is left out")
        self._rows.filter(is_reversible, "all change their direction during the day")

    def directions(self) -> Ints:
        """Return 1 for one-way as drawn, -1 for one-way against the drawing, and 0 for two-way."""
        rows, found = self._rows, self._each(self._direction).astype(float)
        rows.reject(np.isnan(found), "the one-way value is none of yes, no, true, false, 1, 0 and -1")
        if "oneway" not in rows.columns:
            rows.note(found == 0, "there is no one-way column, so the road is two-way")
        return np.asarray(np.nan_to_num(found), dtype=np.int64)

    def speeds_kmh(self) -> Floats:
        """Take the user's speed for the class, else the file's, else one from the class and the limit."""
        rows, settings = self._rows, self._settings
        by_class = self._look_up(OSM_SPEEDS_KMH | dict.fromkeys(PATH_CLASSES, OSM_SPEEDS_KMH["pedestrian"]))
        usual = road_tags.usual_speeds_kmh(by_class, self._limits_kmh())
        usual = np.where(self._each(road_tags.is_restricted), np.fmin(usual, SLOW_KMH), usual)
        stated = rows.numbers("speed_kmh")
        speeds = self._look_up(settings.speeds_kmh)
        for fallback in (np.where((stated > 0) & (stated <= 200), stated, np.nan), usual):
            speeds = np.where(np.isnan(speeds), fallback, speeds)
        rows.note(
            np.isnan(speeds),
            f"the class has no speed in `speeds_kmh`, so {settings.default_speed_kmh:g} km/h is assumed",
        )
        return np.where(np.isnan(speeds), settings.default_speed_kmh, speeds)

    def _direction(self, tags: dict[str, str]) -> int | None:
        has_column = "oneway" in self._rows.columns
        return road_tags.direction(tags, letters=self._letters, implies_motorway=has_column)

    def _limits_kmh(self) -> Floats:
        bare = values.to_numbers(self._rows.text("maxspeed"))
        is_mph = not self._is_graph and road_tags.look_like_mph(bare)
        self._rows.note(is_mph & (bare > 0), "most speed limits end in 5, so they were read as mph")
        unit_kmh = road_tags.KMH_PER_MPH if is_mph else 1
        return self._each(lambda tags: road_tags.limit_kmh(tags, self._direction(tags), unit_kmh=unit_kmh))

    def _look_up(self, table: dict[str, float]) -> Floats:
        positions = values.position_in(pa.array(self.classes, pa.string()), list(table))
        return np.array([*table.values(), np.nan])[positions]

    def _each(self, rule: Callable[[dict[str, str]], Any]) -> NDArray[Any]:
        return np.asarray(np.array([rule(tags) for tags in self._tags])[self._kind])
