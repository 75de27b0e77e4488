"""`maxspeed` as it is written to km/h, and a limit to a usual speed."""

import math
import re
from collections.abc import Mapping
from statistics import harmonic_mean

import numpy as np

from ems_features.arrays import Floats
from ems_features.ingest.road_tags import listed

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


def limit_kmh(tags: Mapping[str, str], direction: int | None, *, unit_kmh: float = 1) -> float:
    """Return a road's limit in the directions in which it is driven, or NaN. Bare numbers are in the unit."""
    sides = {1: ["forward"], -1: ["backward"]}.get(direction or 0, ["forward", "backward"])
    texts = [tags.get(f"maxspeed:{side}", tags.get("maxspeed")) for side in sides]
    limits = [_one_limit_kmh(value, unit_kmh) for text in texts for value in listed(text)]
    known = [limit for limit in limits if 0 < limit <= 200]
    # The harmonic mean gives the right time over equal stretches.
    return float(harmonic_mean(known)) if known else math.nan


def usual_speeds_kmh(class_kmh: Floats, limits_kmh: Floats) -> Floats:
    """A low limit slows any road; a high one does not straighten a lane, so it counts by half."""
    allowed = _USUAL_SHARE * limits_kmh
    return np.where(np.isnan(allowed), class_kmh, np.fmin(allowed, (allowed + class_kmh) / 2))


def look_like_mph(numbers: Floats) -> bool:
    """Return whether bare limits are American: 25, 35 and 45 are common there, and rare in km/h."""
    stated = numbers[numbers > 15]
    return bool(len(stated) and stated.max() <= 85 and (stated % 10 == 5).mean() > 0.5)


def _one_limit_kmh(text: str, unit_kmh: float) -> float:
    if match := _NUMBER.fullmatch(text):
        unit = KMH_PER_MPH if text.startswith(("gb:", "uk:", "us:")) else unit_kmh
        return float(match[1].replace(",", ".")) * _KMH_PER_UNIT.get(match[2], unit)
    return _IMPLIED_KMH.get(text, _IMPLIED_KMH.get(text.rpartition(":")[2], math.nan))
