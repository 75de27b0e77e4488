"""Which columns hold the place, and what the places imply: a time zone, or a projected coordinate system."""

import itertools
from collections.abc import Iterator, Set
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyproj
from pyproj.aoi import AreaOfInterest
from pyproj.database import query_crs_info
from pyproj.enums import PJType

from ems_features.arrays import Bools, Floats
from ems_features.ingest.parsing.places import parse_points, to_degrees, to_map_units, with_hemispheres
from ems_features.ingest.parsing.values import to_numbers
from ems_features.recognise.guess import Guess, Guesses, Trust
from ems_features.recognise.sample import Sample
from ems_features.recognise.words import Words, known, words_of

_MAX_GRIDS = 80
# Datums differ by up to a few hundred metres, and places are often rounded.
_SAME_PLACE_M = 300

NOT_THE_SCENE = frozenset({"hospital", "station", "unit", "device", "dispatched", "to", "closed", "enroute"})
_AT_DISPATCH = frozenset({"unit", "device", "dispatched"})
_AXES = (("lon", "lat"), ("x", "y"))
_AXIS_WORDS = frozenset({"lon", "lat", "x", "y"})
_PLAIN_WORDS = _AXIS_WORDS | {"point", "scene", "call", "incident"}
_AS_FULL = 0.98
_POINT = r"(?i)point|polygon|\d\.\d+°?\s*[,; ]\s*[-+]?\d+\.\d"
_REGION_DEG = 3


class PlaceCandidate(NamedTuple):
    """A pair of columns, or one that holds both coordinates."""

    columns: dict[str, str]
    words: Words
    x: Floats
    y: Floats
    doubt: str = ""

    @property
    def is_located(self) -> Bools:
        """Return which rows have a place."""
        return np.asarray(np.isfinite(self.x) & np.isfinite(self.y) & ((self.x != 0) | (self.y != 0)))

    @property
    def centre(self) -> tuple[float, float]:
        """Return the median x and y, or (0, 0) if no row has a place."""
        rows = self.is_located
        return (float(np.median(self.x[rows])), float(np.median(self.y[rows]))) if rows.any() else (0, 0)

    @property
    def is_degrees(self) -> bool:
        """Return whether the numbers could be longitude and latitude."""
        return max(map(abs, self.centre)) <= 180

    @property
    def spots(self) -> int:
        """Return the number of different places."""
        return len(np.unique((self.x + 1j * self.y)[self.is_located]))


def find_places(sample: Sample, *, unwanted: Set[str], timezone: str | None) -> list[PlaceCandidate]:
    """Return the candidates, the best first. One whose name has an unwanted word is another thing's."""
    found = [*_named_pairs(sample), *_single_columns(sample)]
    found = found or list(_unnamed_pairs(sample, timezone))
    found = [_unswapped(place, timezone) for place in found if not place.words & unwanted]
    # Stations and hospitals under names that are not understood still show as a few spots.
    most_spots = max((place.spots for place in found), default=0)
    found = [place for place in found if place.words <= _PLAIN_WORDS or 5 * place.spots >= most_spots]
    most = max((place.is_located.sum() for place in found), default=0)

    def rank(place: PlaceCandidate) -> tuple[float, bool, bool, bool, int]:
        is_shapes = pa.types.is_binary(sample.columns[next(iter(place.columns.values()))].type)
        fullness = min(place.is_located.sum(), _AS_FULL * most)
        return fullness, is_shapes, place.is_degrees, place.words <= _PLAIN_WORDS, len(place.columns)

    return sorted(found, key=rank, reverse=True)


def place_columns(places: list[PlaceCandidate]) -> Guesses:
    """Return the roles of the best candidate, and say why where there was a choice."""
    best, *others = places
    why = best.doubt
    pairs = [other for other in others if "lon" in other.columns]
    if rival := next((pair for pair in pairs if pair.is_located.sum() < best.is_located.sum()), None):
        shares = f"in {best.is_located.mean():.0%} of rows, against {rival.is_located.mean():.0%}"
        why = why or f"{shares} for {' and '.join(rival.columns.values())}"
    elif not why and best.words != known(best.words):
        why = "check that this is the place meant"
    trust = Trust.GUESS if why else Trust.SURE
    return {role: Guess(name, trust, "" if role == "lat" else why) for role, name in best.columns.items()}


def unit_place_columns(sample: Sample, scene: Set[str], timezone: str | None) -> Guesses:
    """Return the columns of the unit's place at dispatch; `scene` names those of the call's place."""
    found = [_unswapped(place, timezone) for place in (*_named_pairs(sample), *_single_columns(sample))]
    is_degrees = next((place.is_degrees for place in found if set(place.columns.values()) <= scene), True)
    found = [
        place
        for place in found
        if place.words & _AT_DISPATCH
        and known(place.words) <= _AT_DISPATCH | _AXIS_WORDS | {"point", "created"}
        and scene.isdisjoint(place.columns.values())
        # An input has one coordinate system.
        and place.is_located.any()
        and place.is_degrees == is_degrees
    ]
    if not found:
        return {}
    best = max(found, key=lambda place: (len(place.words & _AT_DISPATCH), place.is_located.sum()))
    # "Dispatch latitude" may as well be the place that the unit was dispatched to.
    trust = Trust.GUESS if best.words & {"unit", "device"} else Trust.SUGGESTED
    lon, lat = (best.columns.get(axis) or best.columns["point"] for axis in ("lon", "lat"))
    why = "if this is where the unit was when it was dispatched"
    return {"unit_lon": Guess(lon, trust, why), "unit_lat": Guess(lat, trust)}


def zone_at(lon: float, lat: float) -> str | None:
    """Return the time zone of a place; None on the high seas."""
    import tzfpy

    name = tzfpy.get_tz(lon, lat) if abs(lon) <= 180 and abs(lat) <= 90 else ""
    return name if not name.startswith("Etc/") and name in available_timezones() else None


def keeps_time_of(lon: float, lat: float, timezone: str) -> bool:
    """Return whether the clocks at a place show that zone's time, in winter and in summer."""
    found, year = zone_at(lon, lat), datetime.now(ZoneInfo(timezone)).year
    return found is not None and all(
        len({datetime(year, month, 15, tzinfo=ZoneInfo(name)).utcoffset() for name in (found, timezone)}) == 1
        for month in (1, 7)
    )


def matching_grid(x: Floats, y: Floats, lon: Floats, lat: Floats) -> tuple[str, str] | None:
    """Return the code and name of the projected system that best turns (lon, lat) into (x, y)."""
    here = AreaOfInterest(lon[0], lat[0], lon[0], lat[0])
    grids = query_crs_info("EPSG", [PJType.PROJECTED_CRS], here)
    grids.sort(key=lambda grid: grid.area_of_use.north - grid.area_of_use.south if grid.area_of_use else 180)
    errors_m = {}
    for grid in grids[:_MAX_GRIDS]:
        crs = pyproj.CRS.from_epsg(grid.code)
        try:
            east, north = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
        except pyproj.exceptions.ProjError:
            continue
        error_m = np.median(np.hypot(east - x, north - y)) * crs.axis_info[0].unit_conversion_factor
        if error_m < _SAME_PLACE_M:
            errors_m[f"EPSG:{grid.code}", grid.name] = error_m
    return min(errors_m, key=errors_m.__getitem__, default=None)


def _named_pairs(sample: Sample) -> Iterator[PlaceCandidate]:
    for east, north in _AXES:
        easts, norths = (
            [name for name in sample.texts if words_of(name) & {east, north} == {axis}]
            for axis in (east, north)
        )
        for x_name, y_name in itertools.product(easts, norths):
            x_words, y_words = words_of(x_name), words_of(y_name)
            is_pair = x_words - _AXIS_WORDS == y_words - _AXIS_WORDS and _digits(x_name) == _digits(y_name)
            if x_name != y_name and is_pair:
                x, y = _axis(sample.columns[x_name], "EW"), _axis(sample.columns[y_name], "NS")
                x, y = with_hemispheres(
                    x, y, (x_name, y_name), list(sample.columns), sample.columns.__getitem__
                )
                yield PlaceCandidate({"lon": x_name, "lat": y_name}, x_words | y_words, x, y)


def _axis(cells: pa.Array, hemispheres: str) -> Floats:
    degrees = to_degrees(cells, hemispheres)
    return np.where(np.isnan(degrees), to_map_units(cells), degrees)


def _digits(name: str) -> str:
    return "".join(filter(str.isdigit, name))


def _single_columns(sample: Sample) -> Iterator[PlaceCandidate]:
    for name, cells in sample.columns.items():
        is_likely = pa.types.is_binary(cells.type) or "point" in words_of(name)
        if is_likely or pc.any(pc.match_substring_regex(cells, _POINT)).as_py():
            place = PlaceCandidate({"point": name}, words_of(name), *parse_points(cells, None))
            # 47,65 is one number with a decimal comma.
            is_one_number = not pa.types.is_binary(cells.type) and np.isfinite(to_numbers(cells)).any()
            if not is_one_number and np.isfinite(place.x).sum() > 0.2 * (len(cells) - cells.null_count):
                yield place


def _unnamed_pairs(sample: Sample, timezone: str | None) -> Iterator[PlaceCandidate]:
    """Find neighbouring columns of finely written degrees, if the zone tells which is which."""
    fine = [name for name, cells in sample.texts.items() if _looks_like_degrees(cells)]
    for pair in itertools.pairwise(sample.columns):
        for x_name, y_name in (pair, pair[::-1]) if set(pair) <= set(fine) else ():
            x, y = to_numbers(sample.columns[x_name]), to_numbers(sample.columns[y_name])
            words = words_of(x_name) | words_of(y_name)
            place = PlaceCandidate({"lon": x_name, "lat": y_name}, words, x, y, "by their values alone")
            if _is_only_way_round(*place.centre, timezone):
                yield place


def _looks_like_degrees(cells: pa.Array) -> bool:
    numbers = to_numbers(cells.filter(pc.match_substring_regex(cells, r"^[-+]?\d{1,3}[.,]\d{3,}$")))
    return len(numbers) > len(cells) / 2 and bool(np.ptp(np.percentile(numbers, [10, 90])) < _REGION_DEG)


def _is_only_way_round(lon: float, lat: float, timezone: str | None) -> bool:
    if abs(lat) <= 90 < abs(lon) <= 180:
        return True
    return (
        timezone is not None and keeps_time_of(lon, lat, timezone) and not keeps_time_of(lat, lon, timezone)
    )


def _unswapped(place: PlaceCandidate, timezone: str | None) -> PlaceCandidate:
    x, y = place.centre
    # The zone overrules only X and Y, which surveyors use the other way round.
    if "point" in place.columns or not _is_only_way_round(y, x, None if "lon" in place.words else timezone):
        return place
    columns = {"lon": place.columns["lat"], "lat": place.columns["lon"]}
    return PlaceCandidate(columns, place.words, place.y, place.x, "the values fit only with the two swapped")
