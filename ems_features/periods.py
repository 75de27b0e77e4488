"""Periods of the week, such as "weekday 07-10", whose names alone say which local times they hold."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from ems_features.local_time import SLOTS_PER_DAY, slot_of_day, wall_clock

ANY_TIME = "all"
"""The name of the only period where speeds do not vary with the time."""

_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_DAY_RANGES = {"weekday": "Mon-Fri", "weekend": "Sat-Sun", "daily": "Mon-Sun", ANY_TIME: "Mon-Sun"}
_DAY = "|".join(_DAYS)
_TIME = r"(?:[01]\d|2[0-3])(?::[03]0)?|24(?::00)?"
_NAME = re.compile(rf"({_DAY})(?:-({_DAY}))?(?: ({_TIME})-({_TIME}))?")


def period_index(instants: pd.Series | pd.DatetimeIndex, timezone: str, names: Sequence[str]) -> Ints:
    """The position in `names` of the period that holds each instant, by the local clock."""
    if pd.isna(instants).any():
        raise ValueError("A missing time is in no period")
    weekday = np.asarray(wall_clock(instants, timezone).day_of_week)
    return np.asarray(week_table(names)[weekday, slot_of_day(instants, timezone)])


def week_shares(names: Sequence[str]) -> Floats:
    """The share of the week that each period holds."""
    table = week_table(names)
    return np.bincount(table.ravel()) / table.size


def week_table(names: Sequence[str]) -> Ints:
    """The period of each [day from Monday, half hour]. The names must hold every one exactly once.

    Days are calendar days: "weekday 22-06" holds the first six and last two hours of Monday to Friday.
    """
    table = np.full((len(_DAYS), SLOTS_PER_DAY), -1, dtype=np.int64)
    for index, name in enumerate(names):
        cells = np.ix_(*_days_and_slots(name))
        if (other := table[cells].max()) >= 0:
            raise ValueError(f"The periods '{names[other]}' and '{name}' overlap")
        table[cells] = index
    if (table < 0).any():
        day, slot = np.argwhere(table < 0)[0]
        raise ValueError(f"No period holds {_DAYS[day]} {slot // 2:02}:{slot % 2 * 30:02}")
    return table


def _days_and_slots(name: str) -> tuple[Ints, Ints]:
    days, space, hours = name.partition(" ")
    match = _NAME.fullmatch(_DAY_RANGES.get(days, days) + space + hours)
    if match is None:
        raise ValueError(
            f"'{name}' is not a period. Give days and, on whole or half hours, times: 'weekday 07-10', "
            "'weekend', 'daily 22-06:30' or 'Sun-Thu 16-19'"
        )
    first_day, last_day, start, end = match.groups()
    return (
        _around(_DAYS.index(first_day), _DAYS.index(last_day or first_day) + 1, len(_DAYS)),
        _around(_slot(start or "00"), _slot(end or "24"), SLOTS_PER_DAY),
    )


def _slot(time: str) -> int:
    return int(time[:2]) * 2 + time.endswith(":30")


def _around(start: int, stop: int, cycle: int) -> Ints:
    """From `start` up to `stop` on a dial; all the way round where they are the same."""
    return (start + np.arange((stop - start) % cycle or cycle)) % cycle
