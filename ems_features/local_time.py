"""Local days and half-hour slots over instants. A day has 46 or 50 slots when the clocks change."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ems_features.arrays import Floats, Ints
from ems_features.time_zones import packaged_zone

SLOT_S = 1800
SLOTS_PER_DAY = 48
DAY_S = 86_400
_EPOCH = pd.Timestamp(0, tz="UTC")

ONE_DAY = timedelta(days=1)


def day_start(day: date, timezone: str) -> pd.Timestamp:
    """The first instant of a local day, in UTC; right also where midnight is skipped or repeated."""
    midnight = pd.Timestamp(day).tz_localize(
        packaged_zone(timezone), ambiguous=True, nonexistent="shift_forward"
    )
    return midnight.tz_convert("UTC")


def wall_clock(instants: pd.Series | pd.DatetimeIndex, timezone: str) -> pd.DatetimeIndex:
    """What local clocks showed at those instants."""
    return pd.DatetimeIndex(instants).tz_convert(packaged_zone(timezone)).tz_localize(None)


def slot_starts(start: pd.Timestamp, end: pd.Timestamp) -> pd.DatetimeIndex:
    """The slots from one day's start up to another's, in UTC."""
    return pd.date_range(start, end, freq=f"{SLOT_S}s", inclusive="left", unit="us")


def slot_of_day(instants: pd.Series | pd.DatetimeIndex, timezone: str) -> Ints:
    """The half hour on the local clock, from 0 to 47."""
    clock = wall_clock(instants, timezone)
    return np.asarray(clock.hour * 2 + clock.minute // 30, dtype=np.int64)


def seconds_since(instants: pd.Series | pd.DatetimeIndex, origin: pd.Timestamp = _EPOCH) -> Floats:
    """Seconds from the origin (by default the Unix epoch), NaN where there is no time."""
    return np.asarray((pd.DatetimeIndex(instants) - origin).total_seconds(), dtype=np.float64)


def instants_after(seconds: Floats, origin: pd.Timestamp = _EPOCH) -> pd.DatetimeIndex:
    """The inverse of `seconds_since`, to the microsecond."""
    microseconds = np.round(np.asarray(seconds, dtype=np.float64) * 1e6).astype("timedelta64[us]")
    return origin + pd.TimedeltaIndex(microseconds)


def day_span(day: date, timezone: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    """A day's first instant, and the next day's."""
    return day_start(day, timezone), day_start(day + ONE_DAY, timezone)


def local_days(instants: NDArray[np.datetime64], timezone: str) -> NDArray[np.datetime64]:
    """The day whose `day_span` holds each instant, given in UTC."""
    in_utc = pd.unique(instants.astype("datetime64[D]").view(np.int64))
    days = np.unique(in_utc[:, None] + [-1, 0, 1]).astype("datetime64[D]")
    starts = np.array([day_start(day, timezone).asm8 for day in days.tolist()], dtype=instants.dtype)
    return days[np.searchsorted(starts, instants, side="right") - 1]
