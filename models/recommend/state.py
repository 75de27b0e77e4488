"""The state of the fleet as a user gives it, and the mistakes that show without knowing the region."""

import difflib
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal, NoReturn

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError
from pydantic_core import ErrorDetails

from ems_features.errors import InputError

MOST_UNITS = 1000
_PROBLEMS_SHOWN = 10
_YEARS = range(1971, 2200)
_CLOCK_SKEW = timedelta(minutes=2)
_LONGEST_DRIVE = timedelta(hours=12)
_LIKE = "like 2025-03-01T14:05:00-06:00 or 2025-03-01T20:05:00Z"

StatusName = Literal[
    "free",
    "at_station",
    "to_station",
    "to_scene",
    "on_scene",
    "to_hospital",
    "at_hospital",
    "going_off_duty",
    "off_duty",
]
_WITH_STATION = ("at_station", "to_station")
_WITH_HOSPITAL = ("to_hospital", "at_hospital")


def _instant(value: Any) -> datetime:
    try:
        given = value if isinstance(value, datetime) else datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise ValueError(f"that is not a time; write it {_LIKE}") from None
    if given.year not in _YEARS:
        raise ValueError(f"the year must be from {_YEARS[0]} to {_YEARS[-1]}; use null for an unknown time")
    if given.utcoffset() is None:
        raise ValueError(f"a time needs its offset from UTC; write it {_LIKE}")
    return datetime.fromtimestamp(given.timestamp(), UTC)


def _label(value: Any) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise ValueError("an id must be some text or a whole number")
    return value


Instant = Annotated[datetime, BeforeValidator(_instant)]
Label = Annotated[str | int, PlainValidator(_label)]


class _Given(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, strict=True)


class UnitState(_Given):
    """One ambulance; docs/recommend.md explains the fields."""

    unit_id: Label
    status: StatusName
    lon: float | None = Field(default=None, ge=-180, le=180)
    lat: float | None = Field(default=None, ge=-90, le=90)
    station_id: Label | None = None
    hospital_id: Label | None = None
    home_station_id: Label | None = None
    since: Instant | None = None
    arrives_at: Instant | None = None
    moved_at: Instant | None = None
    drive_s: dict[str, Annotated[float, Field(ge=0, le=_LONGEST_DRIVE.total_seconds())]] | None = None

    @property
    def is_on_duty(self) -> bool:
        """Whether the unit counts towards the fleet now."""
        return self.status not in ("going_off_duty", "off_duty")


class FleetState(_Given):
    """The whole fleet at one time."""

    time: Instant = Field(default_factory=lambda: datetime.now(UTC))
    units: list[UnitState] = Field(min_length=1, max_length=MOST_UNITS)
    waiting_calls: int = Field(default=0, ge=0, le=1_000_000)
    moves_left: float = Field(default=1, ge=0)


def read_state(values: object) -> FleetState:
    """Validate parsed JSON, or the same in Python. Raises `InputError` with the problems found."""
    try:
        state = FleetState.model_validate(values)
    except ValidationError as error:
        refuse(*map(_describe, error.errors()))
    if problems := list(_contradictions(state)):
        refuse(*problems)
    return state


def refuse(*problems: str) -> NoReturn:
    """Raise an `InputError` that lists the state's first few problems."""
    more = [f"And {len(problems) - _PROBLEMS_SHOWN} more."] * (len(problems) > _PROBLEMS_SHOWN)
    raise InputError("\n  ".join(["The state cannot be used:", *problems[:_PROBLEMS_SHOWN], *more])) from None


def closest(given: str, known: Sequence[str]) -> str:
    """The known labels most like `given`, quoted for a message."""
    return ", ".join(map(repr, difflib.get_close_matches(given, known, cutoff=0)))


def _describe(problem: ErrorDetails) -> str:
    location, given = problem["loc"], problem["input"]
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    if problem["type"] == "extra_forbidden":
        keys = list((UnitState if len(location) > 1 else FleetState).model_fields)
        guess = "".join(
            f"Did you mean `{key}`? " for key in difflib.get_close_matches(str(location[-1]), keys, 1)
        )
        return f"`{field}` is an unknown key. {guess}The keys there are: {', '.join(keys)}."
    if problem["type"] == "missing":
        return f"`{field}` is missing; add it."
    if problem["type"] == "model_type":
        subject = f"`{field}`" if field else "It"
        return f"{subject} must be an object with keys, as `ems recommend --example` shows."
    cause = problem["msg"].removeprefix("Value error, ")
    if problem["type"] in ("less_than_equal", "greater_than_equal") and location[-1] in ("lon", "lat"):
        cause += "; give degrees, and check that lon and lat are not swapped"
    shown = "" if isinstance(given, dict | list) else f" = {given!r:.60}"
    return f"`{field}`{shown}: {cause}."


def _contradictions(state: FleetState) -> Iterator[str]:
    first_with_id: dict[str, int] = {}
    for number, unit in enumerate(state.units):
        if (first := first_with_id.setdefault(str(unit.unit_id), number)) != number:
            yield f"`units[{number}].unit_id` = {unit.unit_id!r} is that of units[{first}] too. List it once."
        for key, fault in (*_place_faults(unit), *_time_faults(unit, state.time)):
            yield f"`units[{number}].{key}` {fault}"
    if not any(unit.is_on_duty for unit in state.units):
        yield "`units` has no unit on duty, so there is nothing to advise on."


def _place_faults(unit: UnitState) -> Iterator[tuple[str, str]]:
    if (unit.lon is None) != (unit.lat is None):
        yield "lon" if unit.lon is None else "lat", "is missing; give both lon and lat, or neither."
    if unit.status == "free":
        if unit.station_id is not None and unit.hospital_id is not None:
            yield "station_id", "and hospital_id both say where the free unit stands. Give one."
        elif all(place is None for place in (unit.lon, unit.lat, unit.station_id, unit.hospital_id)):
            yield "lon", "is missing. A free unit needs lon and lat, a hospital_id or a station_id."
        return
    if unit.status in _WITH_STATION and unit.station_id is None:
        yield "station_id", f"is missing; a unit that is {unit.status} needs it."
    if unit.status not in _WITH_STATION and unit.station_id is not None:
        yield "station_id", f"is not for a unit that is {unit.status}. Its base goes in home_station_id."
    if unit.status not in _WITH_HOSPITAL and unit.hospital_id is not None:
        yield "hospital_id", f"is not for a unit that is {unit.status}. Remove it, or correct the status."


def _time_faults(unit: UnitState, now: datetime) -> Iterator[tuple[str, str]]:
    for key, instant in (("since", unit.since), ("moved_at", unit.moved_at)):
        if instant and instant > now + _CLOCK_SKEW:
            yield key, f"is {instant - now} after the state's time. Check both, and their offsets from UTC."
    if unit.arrives_at and unit.status == "to_hospital" and abs(unit.arrives_at - now) > _LONGEST_DRIVE:
        yield "arrives_at", f"is {abs(unit.arrives_at - now)} from the state's time. Check both dates."
