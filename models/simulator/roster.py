"""A weekly roster on the local clock, laid out as shifts in the simulator's seconds."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, time
from typing import Annotated, Any, Literal, get_args

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from ems_features.arrays import Ints, Records
from ems_features.errors import InputError
from ems_features.local_time import day_start, seconds_since
from ems_features.settings import Settings
from models.simulator.state import NEVER, NOBODY, SHIFT

_Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS = get_args(_Weekday)
_DAY_MIN = 24 * 60
_WEEK_MIN = 7 * _DAY_MIN


def _as_clock(value: Any) -> Any:
    return "00:00" if value == "24:00" else value.zfill(5) if isinstance(value, str) else value


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int) else value


def _as_weekday(value: Any) -> Any:
    return value[:3].lower() if isinstance(value, str) else value


class Shift(Settings):
    """A line of the roster. Each of its units is one vehicle."""

    start: Annotated[time, BeforeValidator(_as_clock)]
    """On the local clock."""
    end: Annotated[time, BeforeValidator(_as_clock)]
    """On the next day if it is not after the start."""
    station: Annotated[str, BeforeValidator(_as_text)]
    """Where the crew signs on and off."""
    weekdays: tuple[Annotated[_Weekday, BeforeValidator(_as_weekday)], ...] = Field(
        default=WEEKDAYS, min_length=1
    )
    """The days on which it starts."""
    units: int = Field(default=1, ge=1, le=1000)
    """How many units work it."""
    vehicle: Annotated[str, BeforeValidator(_as_text)] | None = None
    """Lines that name the same vehicle are worked by one unit, from one station."""

    @property
    def start_min(self) -> int:
        """The minutes from local midnight to the start."""
        return self.start.hour * 60 + self.start.minute

    @property
    def length_min(self) -> int:
        """The length in minutes; a whole day if it ends at the time when it starts."""
        return (self.end.hour * 60 + self.end.minute - self.start_min) % _DAY_MIN or _DAY_MIN


@dataclass(frozen=True)
class Roster:
    """Each unit's home station and shifts."""

    lines: tuple[tuple[Shift, ...], ...]
    """[unit]: the lines of the roster that it works."""
    homes: Ints
    shifts: Records
    """`SHIFT` records, by unit and then by time."""

    @classmethod
    def lay_out(
        cls, lines: Sequence[Shift], homes: Sequence[int], *, timezone: str, first_day: date, day_count: int
    ) -> "Roster":
        """Seconds count from the start of `first_day`. Refuses a roster that leaves any minute unstaffed."""
        per_unit, unit_homes = _by_unit(lines, homes)
        days = pd.date_range(first_day, periods=day_count + 9) - pd.Timedelta(days=1)
        origin = day_start(first_day, timezone)
        shifts = _shifts_of(per_unit, days, timezone, origin)
        is_last = np.diff(shifts["unit"], append=NOBODY) != 0
        shifts["following"] = np.where(is_last, NOBODY, np.arange(len(shifts)) + 1)
        # However long the backlog, those on duty as the last day begins stay to serve it, and no others.
        last_day_s = seconds_since(pd.DatetimeIndex([day_start(days[-1].date(), timezone)]), origin)[0]
        shifts["start_s"][shifts["start_s"] > last_day_s] = NEVER
        shifts["end_s"][shifts["end_s"] > last_day_s] = NEVER
        roster = cls(per_unit, unit_homes, shifts)
        _refuse_gaps(roster.weekly_on_duty(max(homes) + 1).sum(axis=1))
        return roster

    def weekly_on_duty(self, station_count: int) -> Ints:
        """[minute of the week, home station]: the units on duty."""
        on_duty = np.zeros((_WEEK_MIN, station_count), dtype=np.int64)
        for lines, home in zip(self.lines, self.homes, strict=True):
            on_duty[:, home] += _minutes_worked(lines)
        return on_duty

    def on_duty_s(self, start_s: float, end_s: float) -> float:
        """The rostered time of all units within a span."""
        starts_s, ends_s = (np.clip(self.shifts[edge], start_s, end_s) for edge in ("start_s", "end_s"))
        return float((ends_s - starts_s).sum())

    def first_shifts(self, start_s: float) -> Ints:
        """Each unit's first shift that ends after that time."""
        later = np.flatnonzero(self.shifts["end_s"] > start_s)
        return later[np.unique(self.shifts["unit"][later], return_index=True)[1]]


def _by_unit(lines: Sequence[Shift], homes: Sequence[int]) -> tuple[tuple[tuple[Shift, ...], ...], Ints]:
    worked: dict[object, list[Shift]] = {}
    home_of: dict[object, int] = {}
    for number, (line, home) in enumerate(zip(lines, homes, strict=True)):
        for copy in range(line.units):
            unit: object = (number, copy) if line.vehicle is None else line.vehicle
            worked.setdefault(unit, []).append(line)
            if home_of.setdefault(unit, home) != home:
                raise InputError(f"fleet.shifts bases vehicle {unit!r} at two stations. Give it one.")
    for unit, own in worked.items():
        if len(own) > 1 and _minutes_worked(own).max() > 1:
            raise InputError(
                f"fleet.shifts has vehicle {unit!r} on two shifts at once. Change their times, or the name."
            )
    return tuple(map(tuple, worked.values())), np.array(list(home_of.values()))


def _minutes_worked(lines: Sequence[Shift]) -> Ints:
    """[minute of the week]: how many of the lines cover it."""
    covered = np.zeros(_WEEK_MIN, dtype=np.int64)
    for line in lines:
        for weekday in set(line.weekdays):
            first = WEEKDAYS.index(weekday) * _DAY_MIN + line.start_min
            covered[(first + np.arange(line.length_min)) % _WEEK_MIN] += 1
    return covered


def _shifts_of(
    per_unit: Sequence[Sequence[Shift]], days: pd.DatetimeIndex, timezone: str, origin: pd.Timestamp
) -> Records:
    weekdays = [WEEKDAYS[day] for day in days.day_of_week]
    rows = sorted(
        (unit, day * _DAY_MIN + line.start_min, line.length_min)
        for unit, lines in enumerate(per_unit)
        for line in lines
        for day, weekday in enumerate(weekdays)
        if weekday in line.weekdays
    )
    unit, start_min, length_min = np.array(rows).T
    shifts = np.zeros(len(rows), dtype=SHIFT)
    shifts["unit"], shifts["finished_s"] = unit, np.nan
    for edge, minutes in (("start_s", start_min), ("end_s", start_min + length_min)):
        clock = days[0] + pd.to_timedelta(minutes, unit="min")
        instants = clock.tz_localize(
            timezone, ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward"
        )
        shifts[edge] = seconds_since(instants, origin)
    return shifts


def _refuse_gaps(on_duty: Ints) -> None:
    is_gap = on_duty == 0
    if not is_gap.any():
        return
    first = int(np.flatnonzero(is_gap & ~np.roll(is_gap, 1))[0])
    after = (first + int(np.argmin(np.roll(is_gap, -first)))) % _WEEK_MIN
    start, end = (
        f"{WEEKDAYS[at // _DAY_MIN].title()} {at // 60 % 24:02}:{at % 60:02}" for at in (first, after)
    )
    raise InputError(
        f"The roster has a gap: fleet.shifts leaves no unit on duty from {start} to {end}. "
        "Add a shift, or lengthen one, to cover it."
    )
