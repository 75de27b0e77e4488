"""Which rows of a file are replaced by a new file of the same name.

The new file replaces the days that it covers. But a window that rolls on covers only a part of its first day,
and a few late rows do not cover theirs at all.
"""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Bools
from ems_features.days import local_days
from ems_features.ingest.times import Instants

# Two files of one day that each have this many rows, and do not overlap, are two parts of that day.
_ROWS_OF_A_PART = 10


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
    is_next_part = new[0] > old[-1] and min(len(old), len(new)) >= _ROWS_OF_A_PART
    has_moved_on = new[-1] > old[-1] and (new_days[-1] > old_days[0] or is_next_part)
    since: dict[np.datetime64, np.datetime64] = {}
    for day in np.intersect1d(old_days, new_days):
        was, now = (
            times[slice(*np.searchsorted(days, [day, day + 1]))]
            for times, days in ((old, old_days), (new, new_days))
        )
        if has_moved_on:
            begins_here = day - 1 not in since and (now[0] in was or now[0] > was[-1])
            was = was[was >= now[0]] if begins_here else was
            if not 0 < len(was) <= 2 * len(now):
                continue
        since[day] = was[0]
    return Replaced(np.array(list(since)), np.array(list(since.values())), timezone) if since else None
