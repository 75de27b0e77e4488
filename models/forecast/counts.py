"""Calls counted per station and half hour, empty slots included, and the half hours that exports cover."""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Self

import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats, Ints, Texts
from ems_features.local_time import SLOT_S, day_start, slot_starts, wall_clock

# A silence in which this many calls were due happens by chance about once in a thousand.
_MISSED_CALLS = 7.0
_SLOT = pd.Timedelta(seconds=SLOT_S)


@dataclass(frozen=True)
class ArrivalCounts:
    """A full grid of slots × stations."""

    slots: pd.DatetimeIndex
    """When each slot starts, in UTC."""
    station_ids: Texts
    calls: Ints
    timezone: str

    @classmethod
    def from_frame(cls, counts: pd.DataFrame, timezone: str) -> Self:
        """Read back the rows of `station_id, slot_start, calls`; stations come out sorted."""
        grid = counts.pivot(index="slot_start", columns="station_id", values="calls")
        return cls(pd.DatetimeIndex(grid.index), grid.columns.to_numpy(), grid.to_numpy(np.int64), timezone)

    def to_frame(self) -> pd.DataFrame:
        """The rows that `from_frame` reads."""
        return grid_rows(self.slots, self.station_ids, calls=self.calls)

    def select(self, is_wanted: Bools) -> Self:
        """Keep some of the slots."""
        return replace(self, slots=self.slots[is_wanted], calls=self.calls[is_wanted])

    def over(self, start: pd.Timestamp, end: pd.Timestamp) -> Self:
        """Every slot from one local midnight up to another; one that is missing here has no calls."""
        slots = slot_starts(start, end)
        calls = pd.DataFrame(self.calls, self.slots).reindex(slots, fill_value=0)
        return replace(self, slots=slots, calls=calls.to_numpy(np.int64))

    def between(self, start: pd.Timestamp, end: pd.Timestamp) -> Self:
        """Keep the slots that start from `start` up to, but not at, `end`."""
        return self.select((self.slots >= start) & (self.slots < end))


def grid_rows(slots: pd.DatetimeIndex, station_ids: Texts, **grids: Floats | Ints) -> pd.DataFrame:
    """Lay grids of slots × stations out as columns, in order of slot and then of station."""
    keys = {"station_id": np.tile(station_ids, len(slots)), "slot_start": slots.repeat(len(station_ids))}
    return pd.DataFrame(keys | {name: grid.ravel() for name, grid in grids.items()})


def covered_spans(
    received_at: pd.Series, timezone: str, *, now: pd.Timestamp
) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
    """The start and end of each run of slots that the exports cover, none later than `now`.

    No export says what it covers, so that is inferred from silences. A span is a run of days with calls,
    across any empty days that chance explains. Where its first or last day has a silence that chance does not
    explain, the export was cut there, and so is the span.
    """
    times = pd.DatetimeIndex(received_at[received_at <= now]).sort_values()
    if times.empty:
        return []
    clock = wall_clock(times, timezone)
    midnight = clock.normalize()
    days, firsts, calls = np.unique(midnight.to_numpy("datetime64[D]"), return_index=True, return_counts=True)
    time_of_day = clock - midnight
    usual = time_of_day.sort_values()
    too_many = _MISSED_CALLS * max(len(days) - 1, 1)

    spans = []
    empty_days = np.diff(days).astype(np.int64) - 1
    breaks = np.flatnonzero(empty_days * np.median(calls) >= _MISSED_CALLS) + 1
    for run in np.split(np.arange(len(days)), breaks):
        first, last = firsts[run[0]], firsts[run[-1]] + calls[run[-1]] - 1
        origin = start = day_start(days[run[0]].item(), timezone)
        end = day_start(days[run[-1]].item() + timedelta(days=1), timezone)
        if usual.searchsorted(time_of_day[first]) >= too_many:
            start = _slot_start(times[first], origin) + _SLOT
        if len(usual) - usual.searchsorted(time_of_day[last], side="right") >= too_many:
            end = times[last]
        spans.append((start, _slot_start(min(end, now), origin)))
    return [(start, end) for start, end in spans if start < end]


def _slot_start(instant: pd.Timestamp, midnight: pd.Timestamp) -> pd.Timestamp:
    return midnight + (instant - midnight) // _SLOT * _SLOT
