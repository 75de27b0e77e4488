"""The fleet as the config gives it, checked against the stations: sizes, capacities, plan and roster."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, NonNegativeInt, field_validator, model_validator

from ems_features.arrays import Bools, Floats, Ints
from ems_features.errors import InputError
from ems_features.settings import Settings
from models.simulator.roster import Roster, Shift
from models.simulator.state import NEVER, NOBODY

_MAX_UNITS = 1000

FleetSizes = Annotated[
    tuple[int, ...], BeforeValidator(lambda value: (value,) if isinstance(value, int) else value)
]


class FleetSettings(Settings):
    """The fleets to evaluate. A station is given by its name or its id."""

    ambulances: FleetSizes | None = None
    """The numbers of ambulances; each gets its own results. By default the plan's, or one a station."""
    critical_care: FleetSizes = ()
    """The numbers of critical-care cars."""
    capacity: int | None = Field(default=None, ge=1)
    """The most units at or heading for a station; by default no limit."""
    capacities: dict[str, NonNegativeInt] = Field(default_factory=dict)
    """The same for each station that has its own."""
    current_plan: dict[str, NonNegativeInt] | None = None
    """The units based at each station today: the policy to beat."""
    shifts: tuple[Shift, ...] = ()
    """A roster. It sets the fleet, and its home stations are the current plan."""
    roster: Literal["recorded"] | None = None
    """With "recorded", the shifts are inferred from the unit records, unless a key above sets the fleet."""

    @property
    def is_given(self) -> bool:
        """Whether the config itself says how many units there are."""
        return bool(self.ambulances or self.current_plan or self.shifts)

    @field_validator("ambulances", "critical_care")
    @classmethod
    def _usable_sizes(cls, sizes: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if sizes and not 1 <= min(sizes) <= max(sizes) <= _MAX_UNITS:
            raise ValueError(f"a fleet needs from 1 to {_MAX_UNITS} units; give sizes such as [20, 28]")
        return sizes and tuple(sorted(set(sizes)))

    @field_validator("ambulances")
    @classmethod
    def _some_fleet(cls, sizes: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if sizes == ():
            raise ValueError("no fleet to evaluate; give at least one size, such as [20]")
        return sizes

    @model_validator(mode="after")
    def _one_plan(self) -> Self:
        if self.current_plan is not None and not 1 <= sum(self.current_plan.values()) <= _MAX_UNITS:
            raise ValueError(f"current_plan needs from 1 to {_MAX_UNITS} units in all")
        if self.current_plan and self.shifts:
            raise ValueError(
                "the shifts' home stations are the current plan, so remove current_plan or shifts"
            )
        return self


class PostingPractice(NamedTuple):
    """Where free units go today, as the records show it."""

    preference: Floats | None = None
    """[station]: the weights that rank the posts; None where every unit returns to its home."""
    drive_scale_s: float = NEVER
    """A drive this long counts as much against a post as dividing its weight by e."""


@dataclass(frozen=True)
class Fleet:
    """`FleetSettings` with the stations as numbers."""

    sizes: tuple[int, ...]
    """Under a roster, the one size is the most units on duty at once."""
    capacity: Ints
    current_plan: Ints | None
    """Units per station; under a roster, the most on duty at once."""
    roster: Roster | None
    practice: PostingPractice | None = None
    """Only where the roster was inferred from the records."""

    @property
    def current_size(self) -> int | None:
        """Today's number of units; None without a plan or a roster."""
        if self.roster:
            return self.sizes[0]
        return None if self.current_plan is None else int(self.current_plan.sum())

    def most_at_once(self, homes: Ints, station: int) -> int:
        """The most units on duty at once at a station, if the units have these homes."""
        if self.roster is None:
            return int((homes == station).sum())
        return int(replace(self.roster, homes=homes).weekly_on_duty(len(self.capacity))[:, station].max())

    def rehoused(self, homes: Ints, is_open: Bools, between: Floats) -> Ints:
        """Move each unit of a closed station to the open one with room that is nearest by `between`.

        The first unit that finds no room gets the home NOBODY, and no later unit is moved.
        """
        homes = homes.copy()
        for unit in np.flatnonzero(~is_open[homes]).tolist():
            for station in np.argsort(between[homes[unit]], kind="stable").tolist():
                homes[unit] = station
                if is_open[station] and self.most_at_once(homes, station) <= self.capacity[station]:
                    break
            else:
                homes[unit] = NOBODY
                break
        return homes


def resolve_fleet(
    settings: FleetSettings,
    stations: pd.DataFrame,
    *,
    timezone: str,
    first_day: date,
    day_count: int,
    has_bases: bool = True,
) -> Fleet:
    """The fleet that the settings describe. Raises `InputError` if it does not fit the stations.

    A roster is laid over `day_count` days from `first_day`. Without `has_bases`, a shift's station is only
    where its crew signs on, and may be over its capacity.
    """
    names = StationNames(stations)
    capacity = names.per_station(settings.capacities, "fleet.capacities", settings.capacity or _MAX_UNITS)
    roster, plan = None, None
    if settings.shifts:
        homes = [names.number(shift.station, "fleet.shifts") for shift in settings.shifts]
        roster = Roster.lay_out(
            settings.shifts, homes, timezone=timezone, first_day=first_day, day_count=day_count
        )
        on_duty = roster.weekly_on_duty(len(stations))
        plan, sizes = on_duty.max(axis=0), {int(on_duty.sum(axis=1).max())}
    elif settings.current_plan:
        plan = names.per_station(settings.current_plan, "fleet.current_plan", 0)
        sizes = {int(plan.sum()), *(settings.ambulances or ())}
    else:
        sizes = set(settings.ambulances or [int((capacity > 0).sum())])

    if has_bases and plan is not None and (crowded := np.flatnonzero(plan > capacity)).size:
        station, key = crowded[0], "fleet.shifts" if roster else "fleet.current_plan"
        raise InputError(
            f"{key} puts {plan[station]} units at {stations['name'].iloc[station]} at once, and its "
            f"capacity is {capacity[station]}. Base some elsewhere, or raise it in fleet.capacities."
        )
    if not 0 < max(sizes) <= capacity.sum():
        raise InputError(
            f"A fleet of {max(sizes)} does not fit the stations, whose capacity is {capacity.sum()} in all. "
            f"{'Raise' if roster else 'Lower fleet.ambulances, or raise'} fleet.capacity or fleet.capacities."
        )
    return Fleet(tuple(sorted(sizes)), capacity.astype(np.int32), plan, roster)


class StationNames:
    """Finds the stations, or the hospitals, that the config gives by name or id."""

    def __init__(self, places: pd.DataFrame, kind: str = "station") -> None:
        self._kind, self._ids = kind, list(places[f"{kind}_id"])
        self._names = list(places.get("name", places[f"{kind}_id"]))

    def number(self, given: str, key: str) -> int:
        """The row of the place with that id or name, or else an `InputError` about the config's `key`."""
        kind = self._kind
        for labels in (self._ids, [label.removeprefix(f"{kind}:") for label in self._ids], self._names):
            found = [number for number, label in enumerate(labels) if label == given]
            if len(found) == 1:
                return found[0]
            if found:
                ids = ", ".join(self._ids[number] for number in found)
                raise InputError(
                    f"{key} names {given!r}, and several {kind}s have that name. Use an id: {ids}."
                )
        closest = ", ".join(map(repr, difflib.get_close_matches(given, self._names, cutoff=0)))
        raise InputError(
            f"{key} names an unknown {kind}, {given!r}. Use a name or id from the {kind}s' file; "
            f"the closest are {closest}."
        )

    def per_station(self, counts: Mapping[str, int], key: str, default: int) -> Ints:
        """[station]: the counts given by name or id, and `default` for the other stations."""
        numbers = [self.number(given, key) for given in counts]
        if len(set(numbers)) < len(numbers):
            raise InputError(f"{key} gives one station twice, by name and by id. Remove one.")
        per_station = np.full(len(self._ids), default)
        per_station[numbers] = list(counts.values())
        return per_station
