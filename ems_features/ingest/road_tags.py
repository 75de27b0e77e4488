"""What OpenStreetMap's tags mean for an ambulance: whether it may use a way, and in which direction."""

import re
from collections.abc import Collection, Mapping

from ems_features.ingest.road_classes import OSM_SPEEDS_KMH, PATH_CLASSES, UNDRIVABLE_CLASSES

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


def listed(text: str | None) -> list[str]:
    """Return the values in `a`, `a;b`, `a|b` or, as OSMnx writes a list, `['a', 'b']`."""
    if text is None:
        return []
    parts = re.split(r"[,;|]", text[1:-1]) if text.startswith("[") else re.split(r"[;|]", text)
    return [value for part in parts if (value := part.strip(" '\""))]


def slowest_class(text: str) -> str:
    """Return one class for a road that OSMnx has joined from several."""
    classes = listed(text) if text.startswith("[") else []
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
        if is_strict or road_class in UNDRIVABLE_CLASSES:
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
    return listed(next((tags[key] for key in _ACCESS if key in tags), None))


def _has(tags: Mapping[str, str], key: str, wanted: set[str]) -> bool:
    return not wanted.isdisjoint(listed(tags.get(key)))
