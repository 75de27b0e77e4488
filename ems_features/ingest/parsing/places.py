"""Places as they are written to longitude and latitude, and what is wrong with those that fail.

A place may be a shape, a pair in one cell, or two numbers with hemispheres, minutes or thousands marks.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyproj
import shapely
from scipy.spatial import KDTree

from ems_features.arrays import Bools, Floats, Shapes
from ems_features.ingest.parsing.gcj02 import GCJ02, gcj02_to_wgs84
from ems_features.ingest.parsing.values import is_binary, is_filled, to_numbers, to_text
from ems_features.limits import MAX_REGION_KM, check_limit

_EARTH_RADIUS_M = 6_371_008.8
_NUMBER = r"[-+]?\d+(?:\.\d+)?"
_COMMA_PAIR = r"^([(\[]?\s*-?\d+),(\d+(?:\s*[; ]|, )\s*-?\d+),(\d+\s*[)\]]?)$"
_FAR_FROM_MOST_M = 500_000
# Open-data portals put an address on the lines before the pair.
_PAIR = rf"(?:^|\(|\[)\s*(?P<a>{_NUMBER})°?\s*[,; ]\s*(?P<b>{_NUMBER})°?\s*[)\]]?$"
_WKT_POINT = rf"(?i)^POINT\s*\(\s*(?P<a>{_NUMBER})\s+(?P<b>{_NUMBER})\s*\)$"

_PART = r"\d+(?:[.,]\d+)?"
_ANGLE = (
    rf"(?i)^(?P<before>[-NSEW]?)\s*(?P<degrees>{_PART})"
    rf"(?:[°º˚d:\s]+(?P<minutes>{_PART})(?:['′’:\s]+(?P<seconds>{_PART}))?)?"
    r"""[°º˚'′’"″”\s]*(?P<after>[NSEW]?)$"""
)
# A typographer's minus, and the two ways in which a spreadsheet's accounting formats show one.
_OTHER_MINUS = rf"^(?:[−–](.+)|\(({_PART})\)|({_PART})-)$"
_LETTERED_PAIRS = (
    r"(?i)^\(?(?P<a>\d[^NSEW]*[NSEW])[,;/\s]*(?P<b>\d[^NSEW]*[NSEW])\)?$",
    r"(?i)^\(?(?P<a>[NSEW][^NSEW]*?)[,;/\s]*(?P<b>[NSEW][^NSEW)]*)\)?$",
)


@functools.cache
def _transformer(crs: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)


def is_projected(crs: str | None) -> bool:
    """Return whether coordinates are distances on a map rather than degrees."""
    return crs not in (None, GCJ02) and not pyproj.CRS(crs).is_geographic


def to_lon_lat(x: Floats, y: Floats, crs: str | None) -> tuple[Floats, Floats]:
    """Return coordinates of any system as longitude and latitude."""
    if crs is None or not len(x):
        return x, y
    if crs == GCJ02:
        return gcj02_to_wgs84(x, y)
    lon, lat = _transformer(crs).transform(x.tolist() if len(x) == 1 else x, y)
    return np.atleast_1d(lon), np.atleast_1d(lat)


def parse_shapes(cells: pa.Array) -> Shapes:
    """Return the shapes in a column of WKB or WKT, None where there is none."""
    with np.errstate(invalid="ignore"):
        if is_binary(cells):
            shapes = shapely.from_wkb(cells.to_numpy(zero_copy_only=False), on_invalid="ignore")
        else:
            text = pc.replace_substring_regex(to_text(cells), "^SRID=4326;", "")
            shapes = shapely.from_wkt(text.to_numpy(zero_copy_only=False), on_invalid="ignore")
    return np.where(shapely.is_empty(shapes), np.array(None), shapes)


def parse_points(cells: pa.Array, crs: str | None) -> tuple[Floats, Floats]:
    """Return x and y from one column: shapes, WKT, or a pair such as "(lat, lon)".

    A line or an area stands for a point on it.
    """
    if is_binary(cells):
        return _inner_points(parse_shapes(cells))
    text = to_text(cells)
    x, y = _two_numbers(text, _WKT_POINT)
    is_open = np.isnan(x) & is_filled(text)
    pairs = pc.replace_substring(text.filter(is_open), "\u2212", "-")
    # Other WKT, such as MULTIPOINT (x y), ends as a pair does but has longitude first.
    pairs = pc.if_else(pc.match_substring_regex(pairs, r"(?i)^(SRID=|(MULTI)?POINT[\sZM]*\()"), None, pairs)
    first, second = _two_numbers(pc.replace_substring_regex(pairs, _COMMA_PAIR, r"\1.\2.\3"), _PAIR)
    is_x_first = is_projected(crs) or (np.abs(first) > 90).sum() > np.isfinite(first).sum() / 2
    x[is_open], y[is_open] = (first, second) if is_x_first else (second, first)
    is_open &= np.isnan(x)
    x[is_open], y[is_open] = _lettered_pairs(text.filter(is_open))
    is_open &= np.isnan(x)
    x[is_open], y[is_open] = _inner_points(parse_shapes(text.filter(is_open)))
    return x, y


def place_faults(x: Floats, y: Floats, lon: Floats, lat: Floats) -> Iterator[tuple[Bools, str]]:
    """Yield which places have each fault, given as written (x, y) and as converted."""
    yield np.isnan(x) | np.isnan(y), "the place is missing or unreadable"
    yield (x == 0) & (y == 0), "the place is (0, 0), so it was never geocoded"
    yield (
        (np.abs(lat) > 90) & (np.abs(lat) <= 180) & (np.abs(lon) <= 90),
        "the latitude is beyond 90; longitude and latitude look swapped, so check `columns`",
    )
    yield (
        ~((np.abs(lon) <= 180) & (np.abs(lat) <= 90)),
        "the place is no longitude and latitude; if it is projected, set `crs`",
    )


def far_from_most(lon: Floats, lat: Floats, *, among: tuple[Floats, Floats]) -> Bools:
    """Return which places are over 500 km from the median of the places `among`."""
    middle = np.median(_on_sphere(*among), axis=0)
    with np.errstate(invalid="ignore"):
        return np.asarray(~(np.linalg.norm(_on_sphere(lon, lat) - middle, axis=1) <= _FAR_FROM_MOST_M))


def check_region_size(roads: Shapes) -> None:
    """Refuse roads that span more than any service does, before anything is laid out along them."""
    places = _on_sphere(*shapely.get_coordinates(roads).T)
    across_km = float(np.linalg.norm(np.ptp(places, axis=0))) / 1000
    check_limit(
        across_km,
        MAX_REGION_KM,
        what=f"The area of the roads, about {across_km:,.0f} km across,",
        unit="km",
        remedy="Cut the roads to the service's region, remove any misplaced ones, or correct `roads.crs`",
    )


class RoadReach:
    """Tells which places lie within a distance of some road, anywhere on the globe."""

    def __init__(self, roads: Shapes, distance_m: float) -> None:
        """Index points along the roads, close enough to be right to 1 % of the distance."""
        check_region_size(roads)
        spacing_deg = np.degrees(max(distance_m / 4, 10) / _EARTH_RADIUS_M)
        lon, lat = shapely.get_coordinates(shapely.segmentize(roads, spacing_deg)).T
        self._tree = KDTree(_on_sphere(lon, lat))
        self._distance_m = distance_m

    def covers(self, lon: Floats, lat: Floats) -> Bools:
        """Return which places are within reach; a missing place is not."""
        is_near = np.isfinite(lon) & np.isfinite(lat)
        distance_m, _ = self._tree.query(
            _on_sphere(lon[is_near], lat[is_near]), distance_upper_bound=self._distance_m
        )
        is_near[is_near.copy()] = np.isfinite(distance_m)
        return is_near


def _on_sphere(lon: Floats, lat: Floats) -> Floats:
    lon, lat = np.radians(lon), np.radians(lat)
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.asarray(_EARTH_RADIUS_M * unit)


def _two_numbers(text: pa.Array, pattern: str) -> tuple[Floats, Floats]:
    first, second = pc.extract_regex(text, pattern).flatten()
    return to_numbers(first), to_numbers(second)


def _inner_points(shapes: Shapes) -> tuple[Floats, Floats]:
    with np.errstate(invalid="ignore"):
        points = shapely.point_on_surface(shapes)
    points = np.where(shapely.is_empty(points), np.array(None), points)
    return shapely.get_x(points), shapely.get_y(points)


def to_degrees(cells: pa.Array, hemispheres: str) -> Floats:
    """Return numbers, or angles such as 86°46'48"W, on the axis whose letters are "NS" or "EW"."""
    degrees = to_numbers(cells)
    if (is_open := np.isnan(degrees)).any():
        degrees[is_open] = _angles(to_text(cells.filter(is_open)), hemispheres)
    return degrees


def _lettered_pairs(text: pa.Array) -> tuple[Floats, Floats]:
    """Return longitude and latitude from cells such as 36.16N 86.78W, in either order."""
    lon, lat = np.full(len(text), np.nan), np.full(len(text), np.nan)
    for pattern in _LETTERED_PAIRS:
        for half in pc.extract_regex(text, pattern).flatten():
            lon, lat = np.fmax(lon, _angles(half, "EW")), np.fmax(lat, _angles(half, "NS"))
    return lon, lat


def to_map_units(cells: pa.Array) -> Floats:
    """Return projected coordinates, which are large: 532,350 has a thousands mark.

    Where other cells have that mark before their decimals, it cannot be told, and is NaN.
    """
    numbers = to_numbers(cells)
    if pa.types.is_floating(cells.type) or not (np.abs(numbers) < 1000).any():
        return numbers
    text = to_text(cells)
    for mark in (",", r"\."):
        is_grouped = pc.match_substring_regex(text, rf"^-?[1-9]\d?\d?{mark}\d{{3}}$").fill_null(False)
        is_decimal = pc.match_substring_regex(text, rf"{mark}(\d\d?|\d{{4,}})$|\d{{4}}{mark}")
        grouped = np.nan if pc.any(is_decimal).as_py() else np.round(numbers * 1000)
        numbers = np.where(np.asarray(is_grouped), grouped, numbers)
    return numbers


def letter_columns(
    names: tuple[str, str], header: Sequence[str], cells_of: Callable[[str], pa.Array]
) -> list[str]:
    """Return the columns that follow the two named ones, if they hold only E or W, and N or S.

    GPS receivers write places so: 39.7, N, 104.9, W.
    """
    following = dict(itertools.pairwise(header))
    found = [following.get(name, "") for name in names]
    if not all(found) or set(found) & set(names):
        return []
    for name, letters in zip(found, ("EW", "NS"), strict=True):
        text = pc.ascii_upper(to_text(cells_of(name)))
        if not pc.all(pc.is_in(text.drop_null(), pa.array(list(letters)))).as_py():
            return []
    return found


def with_hemispheres(
    x: Floats, y: Floats, names: tuple[str, str], header: Sequence[str], cells_of: Callable[[str], pa.Array]
) -> tuple[Floats, Floats]:
    """Sign the degrees if they have none, and each of the two named columns is followed by its letters."""
    if (x < 0).any() or (y < 0).any() or not (columns := letter_columns(names, header, cells_of)):
        return x, y
    signed = []
    for degrees, name, negative in zip((x, y), columns, "WS", strict=True):
        signs = pc.if_else(pc.equal(pc.ascii_upper(to_text(cells_of(name))), negative), -1.0, 1.0)
        signed.append(degrees * np.asarray(signs.fill_null(np.nan)))
    return signed[0], signed[1]


def _angles(text: pa.Array, hemispheres: str) -> Floats:
    text = pc.replace_substring_regex(text, _OTHER_MINUS, r"-\1\2\3")
    before, *parts, after = pc.extract_regex(text, _ANGLE).flatten()
    degrees, minutes, seconds = (to_numbers(part) for part in parts)
    letter = pc.utf8_upper(pc.binary_join_element_wise(before, after, ""))
    positive, negative = hemispheres[0], hemispheres[1]
    signs = {"": 1.0, positive: 1.0, negative: -1.0, "-": -1.0, f"-{negative}": -1.0}
    sign = np.array([*signs.values(), np.nan])[pc.index_in(letter, pa.array(list(signs))).fill_null(-1)]
    is_wrong = (minutes >= 60) | (seconds > 60) | ((degrees % 1 > 0) & ~np.isnan(minutes))
    angle = sign * (degrees + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600)
    return np.where(is_wrong, np.nan, angle)
