"""A first split and fleet, from the calls' dates and the work that they make."""

import contextlib
import itertools
from datetime import date
from math import ceil, sqrt

import numpy as np
import pandas as pd

from ems_features.errors import InputError
from ems_features.ingest.sources.calls import CallTables
from ems_features.local_time import wall_clock
from ems_features.recognise.guess import Guess, Guesses, Trust
from models.service.roster import roster_obstacle
from models.split import EvaluationSettings, SplitSettings, choose_split, last_whole_day, stray_calls

_USUAL = SplitSettings()
_WANTED_TEST_CALLS = 250
_WANTED_REPLAYED_CALLS, _MOST_REPLICATIONS = 20_000, 20
_MAX_TEST_DAYS = 91
_ENOUGH_DAYS = 14
_TRAIN_PER_TEST_DAY = _USUAL.train_days // _USUAL.test_days
_ASSUMED_BUSY_S = 3000
_LEAST_RECORDS = 30
_BUSY_SHARE = 0.6
_MAX_UNITS = 1000
# Training takes longer with each size and each unit, and a first run should end within minutes.
_MAX_UNITS_FOR_TWO_SIZES = 60


def guess_split(received_at: pd.Series, timezone: str, given: SplitSettings = _USUAL) -> Guesses:
    """Guess the split: four weeks and one week, or less for a short export, or more for a quiet service."""
    clock, last_day = _local_times(received_at, timezone), given.last_day
    counts = _daily_counts(clock)
    default_end = last_whole_day(clock)
    usual_end = _last_usual_day(counts, default_end)
    found = f"the calls run from {clock.min():%F} to {clock.max():%F}"
    ends = (
        [last_day] if last_day else [usual_end, _end_of_best_stretch(counts), default_end, clock.max().date()]
    )
    # The latest days are wanted most, even with a gap among them.
    for end, is_unbroken in itertools.product(ends, (True, False)):
        days = _usable_days(counts[: pd.Timestamp(end)], is_unbroken=is_unbroken)
        if days >= 2 and _fits(
            received_at, split := _split(days, end, _calls_a_day(counts), given), timezone
        ):
            fixed = Guess(end, Trust.GUESS, "later days lack calls; remove this line to follow new ones")
            return {
                "train_days": Guess(split.train_days, Trust.GUESS, found),
                "test_days": Guess(split.test_days, Trust.GUESS),
            } | ({} if end == default_end else {"last_day": fixed})
    why = "policies need calls of two days in a row at least"
    return {name: Guess(getattr(_USUAL, name), Trust.SUGGESTED, why) for name in ("train_days", "test_days")}


def guess_roster(responses: pd.DataFrame, timezone: str, split: SplitSettings) -> Guess:
    """Guess `fleet.roster`. If the training days' records allow no roster, it is only suggested, with why."""
    with contextlib.suppress(InputError):  # a split that does not fit has its own warning
        days = choose_split(responses.drop_duplicates("call_id")["received_at"], split, timezone)
        responses = responses[responses["received_at"].between(days.train_start, days.test_start, "left")]
    if obstacle := roster_obstacle(responses):
        return Guess("recorded", Trust.SUGGESTED, obstacle)
    evidence = (
        f"{responses['unit_id'].count():,} responses of the training days name one of "
        f"{responses['unit_id'].nunique():,} units"
    )
    return Guess("recorded", Trust.GUESS, "shifts are inferred from when each unit had jobs", (evidence,))


def guess_replications(received_at: pd.Series, timezone: str, test_days: int) -> Guesses:
    """Guess more replications than the default if test calls are so few that noise would blur a saving."""
    calls = _calls_a_day(_daily_counts(_local_times(received_at, timezone))) * test_days
    wanted = min(ceil(_WANTED_REPLAYED_CALLS / calls), _MOST_REPLICATIONS)
    why = f"replays of about {calls:,.0f} test calls; more narrow the intervals, and take longer"
    is_more = wanted > EvaluationSettings().replications
    return {"replications": Guess(wanted, Trust.GUESS, why)} if is_more else {}


def guess_fleet(tables: CallTables, timezone: str, capacity: int | None) -> Guess:
    """Guess fleet sizes: enough for a usual day's peak, and a third more, within the stations' `capacity`."""
    clock = _local_times(tables.calls["received_at"], timezone)
    by_hour = np.bincount(clock.dt.hour, minlength=24)
    peak_share = max(np.roll(by_hour, -start)[:6].sum() for start in range(24)) / 6 / len(clock)
    daily = _calls_a_day(_daily_counts(clock))
    busy_s = _busy_s(tables.unit_responses)
    load = daily * peak_share * busy_s / 3600
    # The square root is the reserve that a small fleet needs against chance.
    least = max(2, ceil(load / _BUSY_SHARE), ceil(load + 2 * sqrt(load)))
    sizes = [least, ceil(least * 4 / 3)] if least <= _MAX_UNITS_FOR_TWO_SIZES else [least]
    work = f"{round(daily, None if daily >= 10 else 1):,} calls a day of {busy_s / 60:.0f} min"
    why = f"{work} keep {load:.1f} busy at the peak; put your own"
    return Guess(sorted({min(size, capacity or _MAX_UNITS, _MAX_UNITS) for size in sizes}), Trust.GUESS, why)


def _local_times(received_at: pd.Series, timezone: str) -> pd.Series:
    """The calls' wall-clock times, without those of stray dates."""
    return pd.Series(wall_clock(received_at[~stray_calls(received_at)], timezone))


def _daily_counts(clock: pd.Series) -> pd.Series:
    return clock.dt.normalize().value_counts().sort_index().asfreq("D", fill_value=0)


def _calls_a_day(counts: pd.Series) -> float:
    """The usual calls a day. An empty day is a gap in the export, unless the service is small."""
    ordered = np.sort(counts.to_numpy())
    of_a_usual_call = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]
    return float(of_a_usual_call if of_a_usual_call >= 7 else counts.mean())


def _is_thin(counts: pd.Series) -> pd.Series:
    usual = _calls_a_day(counts)
    return counts < min(usual / 2, usual - 3 * sqrt(usual))


def _last_usual_day(counts: pd.Series, default_end: date) -> date:
    """The true end of the export, before any trail of late entries and mistyped dates."""
    counts = counts[: pd.Timestamp(default_end)]
    dated = counts.index[counts > 0]
    # A silence of two months before the last few calls.
    breaks = dated[:-1][np.diff(dated) > pd.Timedelta(days=60)]
    end = next((day for day in breaks if counts[:day].sum() >= 0.98 * counts.sum()), counts.index[-1])
    last: date = counts[:end].index[~_is_thin(counts[:end])][-1].date()
    return last


def _end_of_best_stretch(counts: pd.Series) -> date:
    """The last day of the unbroken run of days that has the most calls."""
    is_thin = _is_thin(counts)
    stretch = is_thin.cumsum()[~is_thin]
    last: date = stretch.index[stretch == counts[~is_thin].groupby(stretch).sum().idxmax()][-1].date()
    return last


def _usable_days(counts: pd.Series, *, is_unbroken: bool) -> int:
    """How many days to use. A short run after a gap will do only if it has much of the data."""
    if not (is_unbroken and len(counts) and len(thin := np.flatnonzero(_is_thin(counts)))):
        return len(counts)
    run = counts.iloc[thin[-1] + 1 :]
    return len(run) if len(run) >= _ENOUGH_DAYS or 2 * run.sum() >= counts.sum() else 0


def _split(days: int, end: date, calls_a_day: float, given: SplitSettings) -> SplitSettings:
    weeks = ceil(_WANTED_TEST_CALLS / calls_a_day / 7)
    test_days = min(7 * weeks, _MAX_TEST_DAYS, max(1, days // 4))
    if "test_days" in given.model_fields_set:
        test_days = given.test_days
    wanted = max(_USUAL.train_days, _TRAIN_PER_TEST_DAY * min(test_days, _MAX_TEST_DAYS))
    train_days = max(1, min(days - test_days, wanted))
    if "train_days" in given.model_fields_set:
        train_days = given.train_days
        test_days = max(1, min(days - train_days, test_days))
    return SplitSettings(last_day=end, train_days=train_days, test_days=test_days)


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
