"""Which rows of a file are replaced by a new file of the same name.

The new file replaces the days that it covers. But a window that rolls on covers only a part of its first day,
and a few late rows do not cover theirs at all.
"""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Bools
from ems_features.days import local_days
from ems_features.ingest.times import Instants

_STRAY = np.timedelta64(30, "D")
_MOST_STRAY_SHARE = 0.05


class Replaced(NamedTuple):
    """For each of some local days, in order, the instant from which its rows are replaced."""

    days: Instants
    since: Instants
    timezone: str

    def holds(self, times: Instants) -> Bools:
        """Whether a row at each time is replaced. So is one without a time, as its day cannot be told."""
        is_replaced = np.isnat(times)
        if len(known := times[~is_replaced]):
            days = local_days(known, self.timezone)
            number = np.minimum(np.searchsorted(self.days, days), len(self.days) - 1)
            is_replaced[~is_replaced] = (self.days[number] == days) & (known >= self.since[number])
        return is_replaced


def replaced_by(old: Instants, new: Instants, timezone: str) -> Replaced | None:
    """From the times of both files' rows, in order. None if all the old rows stay."""
    if not len(old) or not len(new):
        return None
    old_days, new_days = local_days(old, timezone), local_days(new, timezone)
    shared = np.intersect1d(old_days, new_days)
    has_moved_on = len(shared) > 0 and _has_moved_on(old[old_days <= shared[-1]], new, timezone)
    since: dict[np.datetime64, np.datetime64] = {}
    for day in shared:
        was, now = _of_day(old, old_days, day), _of_day(new, new_days, day)
        if has_moved_on:
            runs_through = day - 1 in since
            was = was[was >= now[0]] if now[0] in was and not runs_through else was
            restated = np.count_nonzero(now <= was[-1])
            if 2 * restated + runs_through <= len(was):
                continue
        since[day] = was[0]
    # In a file that is otherwise delivered again, a mistyped date has been corrected.
    is_stray = (old < new[0] - _STRAY) | (old > new[-1] + _STRAY)
    if 0 < is_stray.sum() <= max(1, _MOST_STRAY_SHARE * len(old)) and np.isin(old, new).mean() > 0.5:
        since |= dict(zip(old_days[is_stray][::-1], old[is_stray][::-1], strict=True))
    days = sorted(since)
    return Replaced(np.array(days), np.array([since[day] for day in days]), timezone) if days else None


def _has_moved_on(old: Instants, new: Instants, timezone: str) -> bool:
    """Whether the new file is of a later period, and not the same one again. `old` ends on a day of it."""
    first_day, last_day = local_days(np.array([old[0], new[-1]]), timezone)
    is_next_part = new[0] > old[-1] and min(len(old), len(new)) > 1
    return bool(new[-1] > old[-1] and (last_day > first_day or is_next_part))


def _of_day(times: Instants, days: Instants, day: np.datetime64) -> Instants:
    return times[np.searchsorted(days, day) : np.searchsorted(days, day, side="right")]
