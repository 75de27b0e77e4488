"""A first split and fleet, from the calls' dates and the work that they make."""

from datetime import date
from math import ceil, sqrt

import numpy as np
import pandas as pd

from ems_features.errors import InputError
from ems_features.ingest.calls import CallTables
from ems_features.local_time import wall_clock
from ems_features.recognise.guess import Guess, Guesses, Trust
from models.split import SplitSettings, _last_whole_day, choose_split

_USUAL = SplitSettings()
_WANTED_TEST_CALLS = 250
_MAX_TEST_DAYS = 91
_TRAIN_PER_TEST_DAY = _USUAL.train_days // _USUAL.test_days
_ASSUMED_BUSY_S = 3000
_LEAST_RECORDS = 30
_BUSY_SHARE = 0.6
_MAX_UNITS = 1000
# Training takes longer with each size and each unit, and a first run should end within minutes.
_MAX_UNITS_FOR_TWO_SIZES = 60


def guess_split(received_at: pd.Series, timezone: str, last_day: date | None = None) -> Guesses:
    """Four weeks and one where the calls allow, less for a short export, and more for a quiet service."""
    clock = pd.Series(wall_clock(received_at, timezone))
    counts = clock.dt.normalize().value_counts().sort_index().asfreq("D", fill_value=0)
    free_end = _last_whole_day(clock)
    for end in [last_day] if last_day else [_last_usual_day(counts, free_end), free_end, clock.max().date()]:
        for train_days, test_days in _spans(counts[: pd.Timestamp(end)]):
            settings = SplitSettings(last_day=end, train_days=train_days, test_days=test_days)
            if _fits(received_at, settings, timezone):
                found = f"the calls run from {clock.min():%Y-%m-%d} to {clock.max():%Y-%m-%d}"
                fixed = Guess(
                    end, Trust.GUESS, "the calls thin out at the end; remove this to follow new ones"
                )
                return {
                    "train_days": Guess(train_days, Trust.GUESS, found),
                    "test_days": Guess(test_days, Trust.GUESS),
                } | ({} if end == free_end else {"last_day": fixed})
    why = "policies need calls of two days at least"
    return {name: Guess(getattr(_USUAL, name), Trust.SUGGESTED, why) for name in ("train_days", "test_days")}


def guess_fleet(tables: CallTables, timezone: str, room: int | None = None) -> Guess:
    """Enough units for the busiest hours of a usual day, and a third more; no more than there is room for."""
    clock = wall_clock(tables.calls["received_at"], timezone)
    by_hour = np.bincount(clock.hour, minlength=24)
    peak_share = max(np.roll(by_hour, -start)[:6].sum() for start in range(24)) / 6 / len(clock)
    daily = _calls_a_day(pd.Series(clock.normalize()).value_counts().sort_index().asfreq("D", fill_value=0))
    busy_s = _busy_s(tables.unit_responses)
    load = daily * peak_share * busy_s / 3600
    # The square root is the reserve that a small fleet needs against chance.
    least = max(2, ceil(load / _BUSY_SHARE), ceil(load + 2 * sqrt(load)))
    sizes = [least, ceil(least * 4 / 3)] if least <= _MAX_UNITS_FOR_TWO_SIZES else [least]
    why = f"{daily:,.0f} calls a day of {busy_s / 60:.0f} min keep {load:.1f} busy at the peak; put your own"
    return Guess(sorted({min(size, room or _MAX_UNITS, _MAX_UNITS) for size in sizes}), Trust.GUESS, why)


def _calls_a_day(counts: pd.Series) -> float:
    """Empty days are gaps in a busy service's export, and quiet days in a small one's."""
    ordered = np.sort(counts.to_numpy())
    of_a_usual_call = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]
    return float(of_a_usual_call if of_a_usual_call >= 7 else counts.mean())


def _is_thin(counts: pd.Series) -> pd.Series:
    usual = _calls_a_day(counts)
    return counts < min(usual / 2, usual - 3 * sqrt(usual))


def _last_usual_day(counts: pd.Series, free_end: date) -> date:
    """Late entries and mistyped dates trail after the true end of an export."""
    counts = counts[: pd.Timestamp(free_end)]
    dated = counts.index[counts > 0]
    # A silence of two months before the last few calls.
    breaks = dated[:-1][np.diff(dated) > pd.Timedelta(days=60)]
    end = next((day for day in breaks if counts[:day].sum() >= 0.98 * counts.sum()), counts.index[-1])
    last: date = counts[:end].index[~_is_thin(counts[:end])][-1].date()
    return last


def _spans(counts: pd.Series) -> list[tuple[int, int]]:
    """Training and test days to try, the best first."""
    if len(counts) < 2:
        return []
    thin = np.flatnonzero(_is_thin(counts))
    unbroken = len(counts) - 1 - thin[-1] if len(thin) else len(counts)
    days = int(unbroken if unbroken >= min(14, max(2, len(counts) - 1)) else len(counts))
    weeks = ceil(_WANTED_TEST_CALLS / _calls_a_day(counts) / 7)
    test_days = min(7 * weeks, _MAX_TEST_DAYS, max(1, days // 4))
    train_days = min(days - test_days, max(_USUAL.train_days, _TRAIN_PER_TEST_DAY * test_days))
    return [(train_days, test_days), (min(len(counts) - test_days, 3660), test_days)]


def _fits(received_at: pd.Series, settings: SplitSettings, timezone: str) -> bool:
    try:
        choose_split(received_at, settings, timezone)
    except InputError:
        return False
    return True


def _busy_s(responses: pd.DataFrame) -> float:
    """How long a call keeps its unit. The simulator sends one, so of several the longest counts."""
    start = responses["dispatched_at"].fillna(responses["received_at"])
    busy_s = (responses["available_at"] - start).dt.total_seconds().groupby(responses["call_id"]).max()
    busy_s = busy_s[busy_s.between(60, 4 * 3600)]
    # A cleared time may leave out the trip to hospital, which is simulated all the same.
    return max(float(busy_s.mean()), _ASSUMED_BUSY_S) if len(busy_s) >= _LEAST_RECORDS else _ASSUMED_BUSY_S
