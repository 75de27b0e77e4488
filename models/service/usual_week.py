"""Averaging the training days' time on duty into a usual week, and cutting that week into shifts."""

from collections.abc import Iterator
from datetime import time
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ems_features.arrays import Bools, Floats, Ints
from models.service.roster import Duty
from models.simulator.roster import WEEKDAYS, Shift

WEEK_HOURS = 7 * 24

# A unit stays on duty unless another base wants it more by this much, so that shifts are not chopped up.
_STAYING_BONUS = 0.3
_HOURS_BETWEEN_SHIFTS = 2


def weekly_units(duty: Duty, bases: Ints | None = None, station_count: int = 1) -> Floats:
    """[hour of the week from Monday, base]: the mean units on duty; one column if they have no bases.

    A weekday has been seen only a few times, so it keeps as much of its difference from the other days as
    the spread between its own dates bears out. With one week of records, the days stay as they were.
    Holes in the export are left out.
    """
    groups = np.ones((len(duty.on_duty), 1)) if bases is None else np.eye(station_count)[bases]
    by_group = pd.DataFrame(duty.on_duty.T @ groups, index=duty.clock)[duty.is_recorded]
    hourly = by_group.groupby(by_group.index.floor("h")).mean()
    hour_of_week = hourly.index.day_of_week * 24 + hourly.index.hour
    any_day = np.tile(hourly.groupby(hourly.index.hour).mean().reindex(range(24)).ffill().bfill(), (7, 1))
    seen = np.bincount(hour_of_week, minlength=WEEK_HOURS)[:, None]
    own = hourly.groupby(hour_of_week).mean().reindex(range(WEEK_HOURS)).to_numpy()
    difference = np.nan_to_num(own - any_day)
    repeats = len(hourly) - np.count_nonzero(seen)
    within = ((hourly.to_numpy() - own[hour_of_week]) ** 2).sum() / repeats if repeats >= 24 else 0.0
    chance = within / np.maximum(seen, 1)
    between = max((difference**2).sum(axis=1).mean() * 7 / 6 - chance.mean(), 0.0)
    units = any_day + difference * between / np.maximum(between + chance, 1e-12)
    # Somebody answers calls at every hour, even if chance brought none.
    total = units.sum(axis=1, keepdims=True)
    return np.asarray(units + np.maximum(1 - total, 0) * units.sum(axis=0) / units.sum())


def relative_margin(duty: Duty) -> float:
    """Half the width of a 95 % range for the usual week's unit-hours, as a share of them.

    It allows for the days' differing, and for the unseen ends of shifts being half as long again or as short.
    """
    units = pd.Series(duty.on_duty.sum(axis=0)).where(duty.is_recorded)
    daily = units.groupby(duty.clock.normalize()).mean(skipna=False).dropna()
    of_days = stdtrit(len(daily) - 1, 0.975) * daily.sem() / daily.mean() if len(daily) > 1 else 0.2
    return float(min(np.hypot(of_days, duty.unsure_share / 2), 0.5))


class Vehicle(NamedTuple):
    """One vehicle of the usual week. `group` is its base: a column of `weekly_units`."""

    group: int
    shifts: list[tuple[int, int]]
    """Each one's first hour of the week, and its length in hours."""

    def lines(self, name: str, station_id: str) -> Iterator[Shift]:
        """Its shifts as lines of a roster, under that vehicle name and at that station."""
        for first, hours in self.shifts:
            start, end, day = time(first % 24), time((first + hours) % 24), WEEKDAYS[first // 24]
            yield Shift(start=start, end=end, station=station_id, weekdays=(day,), vehicle=name)


def vehicles(units: Floats, shift_hours: float) -> list[Vehicle]:
    """Whole shifts of about that length which staff `weekly_units`, on as few vehicles as will do.

    The vehicles that work most come first. At least one unit is always on duty.
    """
    whole, fleet = _whole_units(units), []
    for group, counts in enumerate(whole.T):
        shifts = [
            shift
            for level in range(counts.max())
            for shift in _cut(counts > level, min(max(shift_hours, 8), 24), stagger=5 * (level + group))
        ]
        fleet += [Vehicle(group, own) for own in _packed(sorted(shifts))]
    return sorted(fleet, key=lambda vehicle: -sum(hours for _, hours in vehicle.shifts))


def _whole_units(units: Floats) -> Ints:
    """Each hour has its rounded total, given to the groups that have most claim to another unit."""
    totals = np.maximum(np.round(units.sum(axis=1)), 1).astype(int)
    whole, levels = np.zeros(units.shape, dtype=np.int64), np.arange(totals.max())[:, None]
    # Twice round, so that Monday follows on from Sunday.
    for hour in np.tile(np.arange(WEEK_HOURS), 2):
        claim = np.where(units.any(axis=0), units[hour] - levels, -np.inf)
        claim += _STAYING_BONUS * (levels < whole[hour - 1])
        groups = np.argsort(-claim, axis=None, kind="stable")[: totals[hour]] % units.shape[1]
        whole[hour] = np.bincount(groups, minlength=units.shape[1])
    return whole


def _cut(is_staffed: Bools, shift_hours: float, *, stagger: int) -> Iterator[tuple[int, int]]:
    """Each unbroken stretch of the week as shifts of even length. One with no break starts at `stagger`."""
    firsts = np.flatnonzero(is_staffed & ~np.roll(is_staffed, 1)) if not is_staffed.all() else [stagger % 24]
    for first in firsts:
        hours = int(np.r_[np.roll(is_staffed, -first), False].argmin())
        pieces = max(round(hours / shift_hours), -(-hours // 24))
        edges = first + np.linspace(0, hours, pieces + 1).round().astype(int)
        yield from zip((edges[:-1] % WEEK_HOURS).tolist(), np.diff(edges).tolist(), strict=True)


def _packed(shifts: list[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    """A vehicle stands between shifts, so that a crew that finishes late does not hold up the next."""
    fleet: list[tuple[Bools, list[tuple[int, int]]]] = []
    for first, hours in shifts:
        needed = (first + np.arange(hours + _HOURS_BETWEEN_SHIFTS)) % WEEK_HOURS
        free = next((vehicle for vehicle in fleet if not vehicle[0][needed].any()), None)
        if free is None:
            fleet.append(free := (np.zeros(WEEK_HOURS, dtype=bool), []))
        free[0][needed] = True
        free[1].append((first, hours))
    return [own for _, own in fleet]
