"""The settings of each kind of input, put together from what is recognised in its sample."""

import functools
import re
from collections.abc import Callable, Set
from typing import NamedTuple

import numpy as np

from ems_features.ingest.formats.files import FALLBACK_ENCODING
from ems_features.ingest.parsing.columns import PLACE_ROLES, assign_roles, plain_name
from ems_features.ingest.parsing.places import is_projected, to_lon_lat
from ems_features.ingest.parsing.road_tags import OSM_SPEEDS_KMH
from ems_features.ingest.settings import RoadSettings, SourceSettings
from ems_features.ingest.sources.roads import ROAD_ROLES
from ems_features.recognise import codes
from ems_features.recognise.coordinates import (
    NOT_THE_SCENE,
    PlaceCandidate,
    find_places,
    matching_grid,
    place_columns,
    unit_place_columns,
    zone_at,
)
from ems_features.recognise.guess import Guess, Guesses, Trust
from ems_features.recognise.priorities import priority_column
from ems_features.recognise.sample import Sample
from ems_features.recognise.time_columns import (
    TimeColumn,
    find_times,
    guess_order,
    has_year_first,
    stated_order,
)
from ems_features.recognise.timeline import call_time, fix_time, milestones
from ems_features.recognise.units import is_named_unit_type
from ems_features.recognise.words import known, words_of

_ROAD_NAMES = {
    "road_class": r"class|klass|clase|categor|hierarch|func|(road|rd|street|st)typ",
    "oneway": r"oneway|einbahn|^sens|sentido|richt|trafdir|traveldir|dirtravel|^direction",
    "maxspeed": r"(speed|spd)lim|postedsp|tempolimit",
}
_MAX_ROAD_CODES = 40
_ENCODINGS = ("gb18030", "cp932", "cp949", "cp950", "cp1251", "cp1250")
_ZONES_OF_GCJ02 = ("Asia/Shanghai", "Asia/Urumqi")


class Recognised(NamedTuple):
    """An input's columns by role, and its other keys."""

    columns: Guesses
    keys: Guesses


class PlaceColumns(NamedTuple):
    """How an input gives its places, and where on the globe they are, if that is known."""

    found: Recognised
    centre: tuple[float, float] | None


def guess_encoding(sample: Sample) -> Guess | None:
    """Return the legacy encoding, if any, under which clearly more column names are known words."""
    names = {name for header in sample.headers for name in header if not name.isascii()}
    try:
        # A byte that Windows-1252 lacks is lost, but must keep its place among pairs of bytes.
        written = [name.replace("\ufffd", "\xa0").encode(FALLBACK_ENCODING) for name in names]
    except UnicodeEncodeError:
        return None

    def understood(encoding: str) -> int:
        return sum(len(known(words_of(name.decode(encoding, "replace")))) for name in written)

    best = max(_ENCODINGS, key=understood)
    if understood(best) < understood(FALLBACK_ENCODING) + 2:
        return None
    return Guess(best, Trust.GUESS, "the column names make sense in it")


def locate(source: str, sample: Sample, settings: SourceSettings, timezone: str | None) -> PlaceColumns:
    """Choose the columns of the place, and say whether they need a coordinate system."""
    unwanted: Set[str] = {"calls": NOT_THE_SCENE, "gps": {"hospital", "station", "scene"}}.get(source, set())
    places = find_places(sample, unwanted=unwanted, timezone=timezone)
    if given := {role: name for role, name in settings.columns.items() if role in PLACE_ROLES and name}:
        places = [place for place in places if place.columns == given]
    elif settings.crs:
        # The user has said which kind of pair is meant.
        is_degrees = not is_projected(settings.crs)
        places = [place for place in places if place.is_degrees == is_degrees] or places
    if not places:
        return PlaceColumns(Recognised({}, {}), None)
    best, crs, keys = places[0], settings.crs or sample.crs, {}
    in_degrees = next((place for place in places if place.is_degrees and place.is_located.any()), None)
    centre = in_degrees.centre if in_degrees else None
    if best.is_degrees and is_projected(sample.crs) and "point" not in best.columns:
        keys["crs"] = Guess("EPSG:4326", why="of these columns, not of the layer's shapes")
    elif not best.is_degrees and crs:
        lon, lat = to_lon_lat(np.array(best.centre[:1]), np.array(best.centre[1:]), crs)
        centre = float(lon[0]), float(lat[0])
    elif not best.is_degrees:
        keys["crs"] = _open_crs(best, in_degrees)
    elif not crs and zone_at(*best.centre) in _ZONES_OF_GCJ02:
        keys["crs"] = _chinese_crs(best)
    columns = place_columns(places)
    if source == "calls":
        columns |= unit_place_columns(sample, set(best.columns.values()), timezone)
    return PlaceColumns(Recognised(columns, keys), centre)


def recognise_calls(sample: Sample, settings: SourceSettings, timezone: str) -> Recognised:
    """Find the id, unit, priority and times of a dispatch export."""
    times, keys = _on_one_clock(*_times(sample, settings, timezone), call_time)
    given = settings.columns.get("received_at")
    received = next((time for time in times if time.name == given), None) or call_time(times)
    columns = {
        "id": codes.call_id(sample, received) if received else None,
        "unit_id": codes.unit_id(sample),
        "priority": priority_column(sample),
        "destination": codes.destination(sample),
        **(milestones(times, received) if received else {}),
    }
    # Where units have types, those choose the rows: an ambulance at a fire is still not free.
    keep = None if any(map(is_named_unit_type, sample.texts)) else codes.keep_suggestion(sample)
    return Recognised(_found(columns), keys | _found({"keep": keep}))


def recognise_gps(sample: Sample, settings: SourceSettings, timezone: str) -> Recognised:
    """Find the vehicle, time, speed, heading and status of traces."""
    times, keys = _on_one_clock(*_times(sample, settings, timezone), fix_time)
    time = fix_time(times)
    vehicle = codes.unit_id(sample, ("unit", "device", "trip")) or codes.repeating_id(sample)
    if vehicle is None and len(sample.headers) > 1 and not codes.has_unknown_code(sample):
        vehicle = Guess("", Trust.GUESS, "each file is one vehicle")
    names = {
        "time": time.name if time else None,
        "speed_kmh": codes.named(sample, {"speed", "kmh"}, {"point", "unit", "?h"}),
        "heading_deg": codes.named(sample, {"heading"}, {"point", "unit"}),
        "status": codes.named(sample, {"status"}, {"unit", "number", "name"}),
    }
    columns = _found({"vehicle_id": vehicle}) | {role: Guess(name) for role, name in names.items() if name}
    if "speed_kmh" not in columns and (speed := codes.named(sample, {"speed"}, {"point", "unit"})):
        columns["speed_kmh"] = Guess(speed, Trust.SUGGESTED, "if it is in km/h")
    if isinstance(status := names["status"], str) and (statuses := sample.categories(status)[:8]):
        keys["on_mission"] = Guess(statuses, Trust.SUGGESTED, "leave those whose driving teaches road speeds")
    return Recognised(columns, keys)


def recognise_sites(sample: Sample, source: str) -> Recognised:
    """Find the names of stations, hospitals or POIs, and the category of the last."""
    own = {"station", "hospital", "point", "scene"}
    names = {"name": codes.named(sample, {"name"}, own)}
    if source == "pois":
        names["category"] = codes.named(sample, {"category"}, own) or codes.named(sample, {"type"}, own)
    keep = None if source == "pois" else codes.keep_suggestion(sample)
    return Recognised({role: Guess(name) for role, name in names.items() if name}, _found({"keep": keep}))


def recognise_roads(sample: Sample, settings: RoadSettings) -> Recognised:
    """Offer columns for the class, direction and limit of roads. Codes vary too much to take unasked."""
    found = assign_roles(list(sample.columns), ROAD_ROLES, {}, source="", file="")
    suggestions: Guesses = {}
    for role, pattern in _ROAD_NAMES.items():
        for name in () if role in found else sample.texts:
            if re.search(pattern, plain_name(name)) and 1 < sample.series(name).nunique() <= _MAX_ROAD_CODES:
                why = f"it holds {', '.join(sample.categories(name)[:5]) or 'a few codes'}"
                suggestions.setdefault(role, Guess(name, Trust.SUGGESTED, why))
    keys = {}
    if (column := found.get("road_class")) in sample.texts and not found.keys() & {"speed_kmh", "maxspeed"}:
        classes = sorted(sample.series(str(column)).dropna().unique())
        if len(classes) <= _MAX_ROAD_CODES and not set(classes) & OSM_SPEEDS_KMH.keys():
            speeds = dict.fromkeys(classes, round(settings.default_speed_kmh))
            keys["speeds_kmh"] = Guess(
                speeds, Trust.SUGGESTED, "put each class's usual speed; now all are alike"
            )
    return Recognised(suggestions, keys)


def _found(guesses: dict[str, Guess | None]) -> Guesses:
    return {key: guess for key, guess in guesses.items() if guess is not None}


def _times(sample: Sample, settings: SourceSettings, timezone: str) -> tuple[list[TimeColumn], Guesses]:
    """Return the times, and `day_first` if the dates need it and do not show it."""
    read = functools.partial(find_times, sample, timezone=settings.timezone or timezone)
    if settings.year_first or (settings.year_first is None and has_year_first(sample)):
        return read(day_first=True), {"year_first": Guess(True, Trust.GUESS, "24-04-08 is 8 April 2024")}
    day_first = stated_order(sample) if settings.day_first is None else settings.day_first
    if day_first is not None:
        return read(day_first=day_first), {}
    readings = read(day_first=False), read(day_first=True)
    guess = guess_order(*readings)
    return (readings[guess.value], {"day_first": guess}) if guess else (readings[0], {})


def _on_one_clock(
    times: list[TimeColumn], keys: Guesses, main_time: Callable[[list[TimeColumn]], TimeColumn | None]
) -> tuple[list[TimeColumn], Guesses]:
    """Keep the times that are named as UTC if the main one is, else the others: an input has one zone."""
    main = main_time(times)
    is_utc = main is not None and "utc" in main.words
    alike = [time for time in times if ("utc" in time.words) == is_utc]
    return alike, keys | (
        {"timezone": Guess("UTC", Trust.GUESS, "as the time's name says")} if is_utc else {}
    )


def _chinese_crs(place: PlaceCandidate) -> Guess:
    if any(re.search("gcj|amap|高德|火星", plain_name(name)) for name in place.columns.values()):
        return Guess("GCJ-02", Trust.GUESS, "as the columns' names say")
    return Guess(
        "GCJ-02", Trust.SUGGESTED, "if the places are from a Chinese map, which is some 500 m off GPS"
    )


def _open_crs(projected: PlaceCandidate, in_degrees: PlaceCandidate | None) -> Guess:
    if in_degrees and (both := np.flatnonzero(projected.is_located & in_degrees.is_located)[:50]).size > 1:
        grid = matching_grid(projected.x[both], projected.y[both], in_degrees.x[both], in_degrees.y[both])
        if grid:
            return Guess(grid[0], Trust.OPEN, f"the places are projected; {grid[1]} fits the file's degrees")
    return Guess("EPSG:?????", Trust.OPEN, "the places are projected; give their coordinate system")
