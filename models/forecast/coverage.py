"""Which half hours the call exports cover. No export says, so it is told from the silences in the calls."""

from datetime import timedelta

import numpy as np
import pandas as pd

from ems_features.local_time import SLOT_S, day_start, wall_clock

# A silence in which this many calls were due happens by chance about once in a thousand.
_MISSED_CALLS = 7.0
_SLOT = pd.Timedelta(seconds=SLOT_S)


def covered_spans(
    received_at: pd.Series, timezone: str, *, now: pd.Timestamp
) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
    """The start and end of each unbroken run of slots, none of them later than `now`.

    A span is a run of days with calls, across any empty days that chance explains. Where its first or last
    day has a silence that chance does not explain, the export was cut there, and so is the span.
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
