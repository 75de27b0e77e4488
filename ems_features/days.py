"""Local days as spans of instants, for the work that is done a day at a time."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ems_features.local_time import day_start

ONE_DAY = timedelta(days=1)


def day_span(day: date, timezone: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    """A day's first instant, and the next day's."""
    return day_start(day, timezone), day_start(day + ONE_DAY, timezone)


def local_days(instants: NDArray[np.datetime64], timezone: str) -> NDArray[np.datetime64]:
    """The day whose `day_span` holds each instant, given in UTC."""
    in_utc = pd.unique(instants.astype("datetime64[D]").view(np.int64))
    days = np.unique(in_utc[:, None] + [-1, 0, 1]).astype("datetime64[D]")
    starts = np.array([day_start(day, timezone).asm8 for day in days.tolist()], dtype=instants.dtype)
    return days[np.searchsorted(starts, instants, side="right") - 1]
