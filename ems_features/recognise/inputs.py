"""The settings of each kind of input, put together from what is recognised in its sample."""

import functools
from collections.abc import Set
from typing import NamedTuple

import numpy as np

from ems_features.ingest.columns import PLACE_ROLES, Roles, assign_roles, column_names
from ems_features.ingest.places import is_projected, to_lon_lat
from ems_features.ingest.settings import SourceSettings
from ems_features.recognise import codes
from ems_features.recognise.coordinates import NOT_THE_SCENE, Place, find_places, place_columns
from ems_features.recognise.guess import Guess, Guesses, Trust
from ems_features.recognise.priorities import priority_column
from ems_features.recognise.region import matching_grid
from ems_features.recognise.sample import Sample
from ems_features.recognise.time_columns import TimeColumn, find_times, guess_order, stated_order
from ems_features.recognise.timeline import call_time, fix_time, milestones


class Recognised(NamedTuple):
    """An input's columns by role, and its other keys."""

    columns: Guesses
    keys: Guesses


class Located(NamedTuple):
    """How an input gives its places, and where on the globe they are, if that is known."""

    found: Recognised
    centre: tuple[float, float] | None


def locate(source: str, sample: Sample, settings: SourceSettings, timezone: str | None) -> Located:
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
        return Located(Recognised({}, {}), None)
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
    return Located(Recognised(place_columns(places), keys), centre)


def recognise_calls(sample: Sample, settings: SourceSettings, timezone: str) -> Recognised:
    """Find the id, unit, priority and times of a dispatch export."""
    times, keys = _times(sample, settings, timezone)
    given = settings.columns.get("received_at")
    received = next((time for time in times if time.name == given), None) or call_time(times)
    columns = {
        "id": codes.call_id(sample, received) if received else None,
        "unit_id": codes.unit_id(sample),
        "priority": priority_column(sample),
        **(milestones(times, received) if received else {}),
    }
    return Recognised(_found(columns), keys | _found({"keep": codes.keep_suggestion(sample)}))


def recognise_gps(sample: Sample, settings: SourceSettings, timezone: str) -> Recognised:
    """Find the vehicle, time, speed, heading and status of traces."""
    times, keys = _times(sample, settings, timezone)
    time = fix_time(times)
    vehicle = codes.unit_id(sample, ("unit", "device", "trip")) or codes.repeating_id(sample)
    if vehicle is None and len(sample.headers) > 1:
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
    if status := names["status"]:
        statuses = list(sample.series(status).value_counts().index[:8])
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


def reconcile(columns: Guesses, sample: Sample, roles: Roles, *, judged: Set[str]) -> Guesses:
    """Fit the columns to the readers, which need a named column in every file and take obvious names unasked.

    A role among `judged` whose obvious column was passed over is turned off.
    """
    unasked = [assign_roles(header, roles, {}, source="", file="") for header in sample.headers]
    fitted = {}
    for role, guess in columns.items():
        if all(map(sample.is_in_every_file, column_names(guess.value))):
            fitted[role] = guess
        elif not any(found.get(role) == guess.value for found in unasked):
            fitted[role] = Guess(guess.value, Trust.SUGGESTED, "once every file has this column")
    taken = {role: guess.value for role, guess in fitted.items() if guess.applies}
    has_place = bool(columns.keys() & PLACE_ROLES)
    for header in sample.headers:
        for role, column in assign_roles(header, roles, taken, source="", file="").items():
            name = column_names(column)[-1]
            is_passed_over = role in judged and role not in taken and name in sample.texts
            is_passed_over &= role not in columns or not columns[role].applies
            if is_passed_over and not (has_place and role in PLACE_ROLES):
                fitted[role] = Guess("", Trust.GUESS, f"the values of {name!r} do not fit this role")
    return fitted


def _found(guesses: dict[str, Guess | None]) -> Guesses:
    return {key: guess for key, guess in guesses.items() if guess is not None}


def _times(sample: Sample, settings: SourceSettings, timezone: str) -> tuple[list[TimeColumn], Guesses]:
    """Return the times, and `day_first` if the dates need it and do not show it."""
    read = functools.partial(find_times, sample, timezone=settings.timezone or timezone)
    day_first = stated_order(sample) if settings.day_first is None else settings.day_first
    if day_first is not None:
        return read(day_first=day_first), {}
    readings = read(day_first=False), read(day_first=True)
    guess = guess_order(*readings)
    return (readings[guess.value], {"day_first": guess}) if guess else (readings[0], {})


def _open_crs(projected: Place, in_degrees: Place | None) -> Guess:
    if in_degrees and (both := np.flatnonzero(projected.is_located & in_degrees.is_located)[:50]).size > 1:
        grid = matching_grid(projected.x[both], projected.y[both], in_degrees.x[both], in_degrees.y[both])
        if grid:
            return Guess(grid[0], Trust.OPEN, f"the places are projected; {grid[1]} fits the file's degrees")
    return Guess("EPSG:?????", Trust.OPEN, "the places are projected; give their coordinate system")
