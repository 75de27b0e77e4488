"""The two baseline forecasts, each as slots × stations, and the measures that score any forecast."""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.special import xlogy

from ems_features.arrays import Floats, Ints
from ems_features.local_time import SLOTS_PER_DAY, slot_of_day
from models.forecast.counts import ArrivalCounts

MIN_EXPECTED_CALLS = 0.001
"""Every forecast's floor: a call where none was thought possible would have infinite deviance."""

_SMOOTHING_SLOTS = 2.0
# Half a call each, the Jeffreys prior: a station with none so far may still get some.
_PRIOR_CALLS = 0.5


def historical_average(history: ArrivalCounts, slots: pd.DatetimeIndex) -> Floats:
    """Each station's mean count in that half hour of the local clock."""
    calls, occurrences = _by_slot_of_day(history)
    # A history of one day lacks the hour that a clock change skipped.
    average = np.where(occurrences > 0, calls / np.maximum(occurrences, 1), history.calls.mean(axis=0))
    return floored(average[slot_of_day(slots, history.timezone)])


def share_profile(history: ArrivalCounts, slots: pd.DatetimeIndex) -> Floats:
    """Each station's share of all calls, times the region's smoothed profile over the day."""
    profile = daily_profile(history)[slot_of_day(slots, history.timezone)]
    return floored(np.outer(profile, station_shares(history)))


def station_shares(history: ArrivalCounts) -> Floats:
    """[station]: its share of all calls, kept above zero by a prior."""
    calls = history.calls.sum(axis=0) + _PRIOR_CALLS
    return np.asarray(calls / calls.sum())


def daily_profile(history: ArrivalCounts) -> Floats:
    """The region's calls in each half hour of the clock, smoothed round midnight too."""
    calls, occurrences = (
        gaussian_filter1d(total.sum(axis=1), _SMOOTHING_SLOTS, mode="wrap")
        for total in _by_slot_of_day(history)
    )
    return np.asarray(calls / occurrences)


def floored(expected_calls: Floats) -> Floats:
    """The forecast, raised where needed to `MIN_EXPECTED_CALLS`."""
    return np.maximum(expected_calls, MIN_EXPECTED_CALLS)


def _by_slot_of_day(history: ArrivalCounts) -> tuple[Floats, Floats]:
    """Total calls (48 × stations), and how often each half hour occurred (48 × 1)."""
    half_hour = slot_of_day(history.slots, history.timezone)
    calls = np.zeros((SLOTS_PER_DAY, len(history.station_ids)))
    np.add.at(calls, half_hour, history.calls)
    return calls, np.bincount(half_hour, minlength=SLOTS_PER_DAY).astype(np.float64)[:, None]


def poisson_deviance(calls: Ints, expected_calls: Floats) -> float:
    """The mean Poisson deviance, least at the true rate. Unlike accuracy, it suits sparse counts."""
    return float(2 * np.mean(xlogy(calls, calls / expected_calls) - calls + expected_calls))


def mean_squared_error(calls: Ints, expected_calls: Floats) -> float:
    """The mean squared error over stations and slots."""
    return float(np.mean((calls - expected_calls) ** 2))
