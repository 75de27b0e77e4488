"""What OpenStreetMap's tags mean for an ambulance: whether it may use a way, its direction and its speed."""

import math
import re
from collections.abc import Collection, Mapping
from statistics import harmonic_mean

import numpy as np

from ems_features.arrays import Floats

OSM_SPEEDS_KMH: dict[str, float] = {
    "motorway": 95,
    "motorway_link": 55,
    "trunk": 70,
    "trunk_link": 45,
    "primary": 55,
    "primary_link": 40,
    "secondary": 48,
    "secondary_link": 38,
    "tertiary": 42,
    "tertiary_link": 35,
    "unclassified": 35,
    "road": 35,
    "busway": 40,
    "residential": 30,
    "service": 18,
    "track": 15,
    **{f"track_grade{grade}": 15 for grade in range(1, 6)},  # as Geofabrik's shapefiles name them
    "living_street": 12,
    "pedestrian": 8,
}

SLOW_KMH = 15
"""The top speed on a private road, low enough that routes seldom use one as a short cut."""

PATH_CLASSES = ("footway", "path", "cycleway", "bridleway")
"""Driven only where they are marked for emergency vehicles."""

_UNDRIVABLE_CLASSES = (
    "steps",
    "corridor",
    "elevator",
    "platform",
    "proposed",
    "construction",
    "abandoned",
    "raceway",
    "planned",
    "razed",
    "disused",
    "bus_guideway",
)

# Most specific first: the first that a way has decides.
_ACCESS = ("emergency", "motorcar", "motor_vehicle", "vehicle", "access")
_ONEWAY = ("oneway:emergency", "oneway:motor_vehicle", "oneway")
_BUS_EXEMPTIONS = ("oneway:bus", "oneway:psv")
_BUSWAYS = ("busway", "busway:left", "busway:right")
_BUS_LANES_AGAINST = ("lanes:bus:backward", "lanes:psv:backward")
ROAD_TAGS = (
    *_ACCESS,
    *_ONEWAY[:-1],
    *_BUS_EXEMPTIONS,
    *_BUSWAYS,
    *_BUS_LANES_AGAINST,
    *("bus", "psv", "service", "area", "tracktype", "junction"),
    *("maxspeed", "maxspeed:forward", "maxspeed:backward"),
)
_ALLOWED = {"yes", "designated", "official", "permissive", "destination"}
_RESTRICTED = {"private", "customers", "delivery", "permit", "agricultural", "forestry", "military"}
_DIRECTIONS = (
    dict.fromkeys(("true", "yes", "y", "1", "ft", "forward"), 1)
    | dict.fromkeys(("-1", "tf", "reverse", "backward"), -1)
    | dict.fromkeys(("false", "no", "n", "0", "b", "both", "alternating"), 0)
)

KMH_PER_MPH = 1.609344
_KMH_PER_UNIT = {"mph": KMH_PER_MPH, "knots": 1.852, "km/h": 1, "kmh": 1, "kph": 1}
_NUMBER = re.compile(r"(?:[a-z-]+:(?:zone|urban):?)?(\d+(?:[.,]\d+)?)\s*(mph|knots|km/h|kmh|kph)?")
# By country and kind of road, else by kind alone. "none", "signals" and the like state no limit.
_IMPLIED_KMH = {
    "walk": 7,
    "living_street": 10,
    "bicycle_road": 30,
    "urban": 50,
    "rural": 90,
    "nsl_restricted": 30 * KMH_PER_MPH,
    "nsl_single": 60 * KMH_PER_MPH,
    "nsl_dual": 70 * KMH_PER_MPH,
    **dict.fromkeys(("ru:urban", "by:urban"), 60),
    **dict.fromkeys(("de:rural", "at:rural"), 100),
    **dict.fromkeys(("ch:rural", "li:rural", "fr:rural", "nl:rural", "dk:rural", "no:rural"), 80),
}
# Junctions, bends and traffic keep the speed over a whole road below its limit.
_USUAL_SHARE = 0.8


def tag_values(text: str | None) -> list[str]:
    """Return the values in `a`, `a;b`, `a|b` or, as OSMnx writes a list, `['a', 'b']`."""
    if text is None:
        return []
    parts = re.split(r"[,;|]", text[1:-1]) if text.startswith("[") else re.split(r"[;|]", text)
    return [value for part in parts if (value := part.strip(" '\""))]


def slowest_class(text: str) -> str:
    """Return one class for a road that OSMnx has joined from several."""
    classes = tag_values(text) if text.startswith("[") else []
    return min(classes, key=lambda name: (OSM_SPEEDS_KMH.get(name, 0), name), default=text)


def is_closed(tags: Mapping[str, str], *, own_classes: Collection[str], is_strict: bool) -> bool:
    """Return whether an ambulance cannot count on a way. If strict, an unknown class is no road."""
    road_class = tags.get("highway")
    if _has(tags, "area", {"yes"}) or _has(tags, "emergency", {"no"}):
        return True
    is_for_ambulances = _is_for_ambulances(tags)
    if road_class is not None and road_class not in own_classes and road_class not in OSM_SPEEDS_KMH:
        if road_class in PATH_CLASSES:
            return not is_for_ambulances
        if is_strict or road_class in _UNDRIVABLE_CLASSES:
            return True
    if is_for_ambulances:
        return False
    if _has(tags, "service", {"parking_aisle", "drive-through"}):
        return True
    if road_class == "track" and _has(tags, "tracktype", {"grade4", "grade5"}):
        return True
    is_for_buses = road_class == "busway" or _has(tags, "bus", _ALLOWED) or _has(tags, "psv", _ALLOWED)
    return "no" in _access(tags) and not is_for_buses


def is_restricted(tags: Mapping[str, str]) -> bool:
    """Return whether a way is for reaching the places along it, perhaps through a gate."""
    return not _is_for_ambulances(tags) and not _RESTRICTED.isdisjoint(_access(tags))


def is_reversible(tags: Mapping[str, str]) -> bool:
    """Return whether the direction changes with the time of day."""
    return _oneway(tags) == "reversible"


def direction(tags: Mapping[str, str], *, letters: Mapping[str, int], implies_motorway: bool) -> int | None:
    """Return 1 for one-way as drawn, -1 for against the drawing, 0 for two-way, and None if unreadable."""
    value = _oneway(tags)
    if value is None:
        is_motorway = implies_motorway and tags.get("highway") == "motorway"
        stated: int | None = int(is_motorway or _has(tags, "junction", {"roundabout", "circular"}))
    else:
        stated = _DIRECTIONS.get(value, letters.get(value))
    return 0 if stated and "oneway:emergency" not in tags and _has_contraflow(tags, stated) else stated


def limit_kmh(tags: Mapping[str, str], direction: int | None, *, unit_kmh: float = 1) -> float:
    """Return a road's limit in the directions in which it is driven, or NaN. Bare numbers are in the unit."""
    sides = {1: ["forward"], -1: ["backward"]}.get(direction or 0, ["forward", "backward"])
    texts = [tags.get(f"maxspeed:{side}", tags.get("maxspeed")) for side in sides]
    limits = [_one_limit_kmh(value, unit_kmh) for text in texts for value in tag_values(text)]
    known = [limit for limit in limits if 0 < limit <= 200]
    # The harmonic mean gives the right time over equal stretches.
    return float(harmonic_mean(known)) if known else math.nan


def usual_speeds_kmh(class_kmh: Floats, limits_kmh: Floats) -> Floats:
    """Return usual speeds from those of the roads' classes and their limits, which are NaN if unknown.

    A low limit slows any road. A high one does not make a lane fast, so it is averaged with the class's
    speed.
    """
    allowed = _USUAL_SHARE * limits_kmh
    return np.where(np.isnan(allowed), class_kmh, np.fmin(allowed, (allowed + class_kmh) / 2))


def look_like_mph(numbers: Floats) -> bool:
    """Return whether bare limits are American: 25, 35 and 45 are common there, and rare in km/h."""
    stated = numbers[numbers > 15]
    return bool(len(stated) and stated.max() <= 85 and (stated % 10 == 5).mean() > 0.5)


def _oneway(tags: Mapping[str, str]) -> str | None:
    return next((tags[key] for key in _ONEWAY if key in tags), None)


def _has_contraflow(tags: Mapping[str, str], stated: int) -> bool:
    return (
        any(_has(tags, key, {"no"}) for key in _BUS_EXEMPTIONS)
        or any(_has(tags, key, {"opposite_lane"}) for key in _BUSWAYS)
        or (stated > 0 and any(tags.get(key, "0") != "0" for key in _BUS_LANES_AGAINST))
    )


def _is_for_ambulances(tags: Mapping[str, str]) -> bool:
    return (
        _has(tags, "emergency", _ALLOWED)
        or _has(tags, "service", {"emergency_access"})
        or "emergency" in _access(tags)
    )


def _access(tags: Mapping[str, str]) -> list[str]:
    return tag_values(next((tags[key] for key in _ACCESS if key in tags), None))


def _has(tags: Mapping[str, str], key: str, wanted: set[str]) -> bool:
    return not wanted.isdisjoint(tag_values(tags.get(key)))


def _one_limit_kmh(text: str, unit_kmh: float) -> float:
    if match := _NUMBER.fullmatch(text):
        unit = KMH_PER_MPH if text.startswith(("gb:", "uk:", "us:")) else unit_kmh
        return float(match[1].replace(",", ".")) * _KMH_PER_UNIT.get(match[2], unit)
    return _IMPLIED_KMH.get(text, _IMPLIED_KMH.get(text.rpartition(":")[2], math.nan))
