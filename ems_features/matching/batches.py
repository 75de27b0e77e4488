"""Cutting traces into batches that are matched on their own: one for each day, and one for each midnight.

A day's batch runs from each vehicle's first break of the day to its last, a break being where one trip ends
and the next begins. What lies before and after goes to the midnights on either side, so no trip is split, and
a batch depends on the fixes of at most two days.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.local_time import ONE_DAY, day_span
from ems_features.matching.records import Matches
from ems_features.matching.traces import Matcher


class TraceBatch(NamedTuple):
    """The trips within one day or, where the two days differ, those across the midnight between them."""

    first_day: date
    last_day: date

    @property
    def name(self) -> str:
        """The batch's day as 2024-03-25, or its two days as 2024-03-25/2024-03-26."""
        return "/".join(str(day) for day in sorted({*self}))


class _Cut(NamedTuple):
    """A day's fixes, split into those before each vehicle's first break, between, and after its last."""

    early: pd.DataFrame
    within: pd.DataFrame
    late: pd.DataFrame


def batches_of(day: date) -> tuple[TraceBatch, TraceBatch, TraceBatch]:
    """The batches among which a day's fixes are shared."""
    return TraceBatch(day - ONE_DAY, day), TraceBatch(day, day), TraceBatch(day, day + ONE_DAY)


def gather_batches(
    matcher: Matcher,
    wanted: Collection[TraceBatch],
    days: Collection[date],
    read_day: Callable[[date], pd.DataFrame],
    timezone: str,
) -> Iterator[dict[TraceBatch, pd.DataFrame]]:
    """The fixes of the wanted batches, a day's at a time. `days` are those that have fixes."""

    @lru_cache(maxsize=2)
    def cut(day: date) -> _Cut:
        return _cut_day(matcher, read_day(day), *day_span(day, timezone))

    def fixes_of(batch: TraceBatch) -> pd.DataFrame:
        if batch.first_day == batch.last_day:
            return cut(batch.first_day).within
        before = [cut(batch.first_day).late] if batch.first_day in days else []
        after = [cut(batch.last_day).early] if batch.last_day in days else []
        return pd.concat([*before, *after], ignore_index=True)

    for day in sorted(days):
        # A midnight goes with the day after it, if there is one.
        own = batches_of(day)[: 2 if day + ONE_DAY in days else 3]
        if chosen := [batch for batch in own if batch in wanted]:
            yield {batch: fixes_of(batch) for batch in chosen}


def match_batches(
    matcher: Matcher, batches: Mapping[TraceBatch, pd.DataFrame]
) -> dict[TraceBatch, Matches | None]:
    """Match each batch, as one task for a worker. A batch without fixes gives None."""
    return {batch: matcher.match(fixes) if len(fixes) else None for batch, fixes in batches.items()}


def _cut_day(matcher: Matcher, fixes: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp) -> _Cut:
    fixes = fixes.sort_values(["vehicle_id", "recorded_at"], ignore_index=True)
    vehicle = pd.factorize(fixes["vehicle_id"])[0]
    firsts = np.flatnonzero(np.diff(vehicle, prepend=-1))
    ends = np.append(firsts[1:], len(fixes))
    longest_gap = pd.Timedelta(seconds=matcher.settings.max_gap_s)
    may_run_in = (fixes["recorded_at"].iloc[firsts] - start <= longest_gap).to_numpy()
    may_run_on = (end - fixes["recorded_at"].iloc[ends - 1] <= longest_gap).to_numpy()
    starts_trip = matcher.trip_starts(fixes)

    part = np.ones(len(fixes), dtype=np.int8)
    for first, stop, runs_in, runs_on in zip(firsts, ends, may_run_in, may_run_on, strict=True):
        breaks = [
            *([] if runs_in else [first]),
            *(first + 1 + np.flatnonzero(starts_trip[first + 1 : stop])),
            *([] if runs_on else [stop]),
        ]
        # With no break all day the vehicle stood still. Uncut, it would tie each day to all the others.
        breaks = breaks or [(first + stop) // 2]
        part[first : breaks[0]], part[breaks[-1] : stop] = 0, 2
    return _Cut(*(fixes[part == number] for number in range(3)))
