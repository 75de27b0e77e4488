"""A Poisson random forest that corrects `share_profile`.

Most slots have no call, so a forest on raw counts spends its splits on relearning, noisily, how busy
each station and hour is. This one is given that, and learns the factor by which it is off: weekends,
or a district that is busy by day and empty by night.

The evaluation's forecasts are issued here too, without look-ahead, and scored on the test days.
"""

from dataclasses import dataclass
from datetime import timedelta
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from ems_features.arrays import Floats, Ints
from ems_features.local_time import SLOTS_PER_DAY, day_start, slot_of_day, slot_starts, wall_clock
from ems_features.progress import Progress, silent
from ems_features.settings import Settings
from ems_features.time_zones import packaged_zone
from models.forecast.baselines import (
    floored,
    historical_average,
    mean_squared_error,
    poisson_deviance,
    share_profile,
    station_shares,
)
from models.forecast.counts import ArrivalCounts, grid_rows
from models.split import Split

_HOURS_PER_WEEK = 7 * 24
_VALIDATION_TREES = 10
_FEATURES_PER_SPLIT = 0.4
_STRENGTHS = (0.25, 0.5, 0.75, 1.0)
# Friday night runs on into Saturday's small hours, so the forest's days turn at 05:00.
_DAY_TURNS_AT_HOUR = 5


class ForecastSettings(Settings):
    """The random forest of arrival rates."""

    trees: int = Field(default=60, ge=1, le=5000)
    """Trees in the forest."""
    leaf_calls: tuple[Annotated[float, Field(gt=0)], ...] = Field(default=(50, 150, 450), min_length=1)
    """Candidates for the fewest expected calls that a leaf rests on; validation picks one."""
    folds: int = Field(default=5, ge=2, le=50)
    """How many parts the training days are dealt into for that validation."""


@dataclass(frozen=True)
class ForestChoice:
    """What validation chose."""

    leaf_calls: float
    strength: float
    """The part of the forest's correction that is applied."""


def forecast_arrivals(
    history: ArrivalCounts,
    stations: pd.DataFrame,
    slots: pd.DatetimeIndex,
    settings: ForecastSettings,
    *,
    seed: int = 0,
    choice: ForestChoice | None = None,
) -> Floats:
    """Expected calls as slots × the history's stations, learned from the history alone.

    The history may count any subset of calls. `stations` has `station_id, lon, lat`.
    """
    choice = choice or choose_forest(history, stations, settings, seed=seed)
    factors = _fit_factors(history, stations, leaf_calls=choice.leaf_calls, trees=settings.trees, seed=seed)
    return _corrected(history, slots, factors, choice.strength)


def choose_forest(
    history: ArrivalCounts,
    stations: pd.DataFrame,
    settings: ForecastSettings,
    *,
    seed: int = 0,
    progress: Progress = silent,
) -> ForestChoice:
    """Pick the leaf size and strength with the least deviance on days left out in turn.

    Whole days are left out because a day's calls rise and fall together, with the weather for one;
    leaving out single slots would reward a forest for memorising that.
    """
    # In this order, a tie goes to the most cautious.
    leaf_sizes = sorted(set(settings.leaf_calls), reverse=True)
    day, days = pd.factorize(wall_clock(history.slots, history.timezone).normalize())
    folds = min(settings.folds, len(days))
    if folds < 2:
        return ForestChoice(leaf_sizes[0], _STRENGTHS[0])

    deviance = {ForestChoice(leaf, strength): 0.0 for leaf in leaf_sizes for strength in _STRENGTHS}
    for fold in range(folds):
        seen, unseen = history.select(day % folds != fold), history.select(day % folds == fold)
        for leaf_calls in leaf_sizes:
            factors = _fit_factors(seen, stations, leaf_calls=leaf_calls, trees=_VALIDATION_TREES, seed=seed)
            for strength in _STRENGTHS:
                expected = _corrected(seen, unseen.slots, factors, strength)
                deviance[ForestChoice(leaf_calls, strength)] += (
                    poisson_deviance(unseen.calls, expected) * unseen.calls.size
                )
        progress(fold + 1, folds)
    return min(deviance, key=deviance.__getitem__)


def _corrected(history: ArrivalCounts, slots: pd.DatetimeIndex, factors: Floats, strength: float) -> Floats:
    factor = factors[_hour_of_week(slots, history.timezone)]
    return floored(share_profile(history, slots) * (1 + strength * (factor - 1)))


def _fit_factors(
    history: ArrivalCounts, stations: pd.DataFrame, *, leaf_calls: float, trees: int, seed: int
) -> Floats:
    """The forest's factor for each hour of the week × station.

    Fitting calls ÷ baseline with the baseline as weight is Poisson regression with an offset. Weeks
    share their features, so they are summed first, and a year of calls fits as fast as a week.
    """
    from sklearn.ensemble import RandomForestRegressor

    shape = (_HOURS_PER_WEEK, len(history.station_ids))
    if not history.calls.any():
        return np.ones(shape)
    calls, baseline = np.zeros(shape), np.zeros(shape)
    hour_of_week = _hour_of_week(history.slots, history.timezone)
    np.add.at(calls, hour_of_week, history.calls)
    np.add.at(baseline, hour_of_week, share_profile(history, history.slots))

    features, is_seen = _features(history, stations), baseline.ravel() > 0
    weight = baseline.ravel()[is_seen]
    forest = RandomForestRegressor(
        n_estimators=trees,
        criterion="poisson",
        max_features=_FEATURES_PER_SPLIT,
        min_weight_fraction_leaf=min(leaf_calls / weight.sum(), 0.5),
        # Trees differ by the features they are offered; every leaf then rests on distinct calls.
        bootstrap=False,
        random_state=seed,
    )
    forest.fit(features[is_seen], calls.ravel()[is_seen] / weight, sample_weight=weight)
    return np.asarray(forest.predict(features)).reshape(shape)


def _features(history: ArrivalCounts, stations: pd.DataFrame) -> Floats:
    """A row for each hour of the week × station."""
    hour = np.arange(_HOURS_PER_WEEK)
    weekday, since_dawn = np.divmod((hour - _DAY_TURNS_AT_HOUR) % _HOURS_PER_WEEK, 24)
    angle = 2 * np.pi * hour / 24
    when = np.column_stack([weekday, weekday >= 5, np.isin(weekday, (4, 5)), since_dawn, np.cos(angle)])
    lon_lat = stations.set_index("station_id").loc[history.station_ids, ["lon", "lat"]].to_numpy()
    where = np.column_stack([station_shares(history), lon_lat])
    return np.hstack([when.repeat(len(where), axis=0), np.tile(where, (len(when), 1))])


def _hour_of_week(slots: pd.DatetimeIndex, timezone: str) -> Ints:
    """Hours on the local clock since Monday began."""
    clock = wall_clock(slots, timezone)
    return np.asarray(clock.day_of_week * 24 + clock.hour)


def fit_week(
    history: ArrivalCounts,
    stations: pd.DataFrame,
    settings: ForecastSettings,
    *,
    seed: int,
    choice: ForestChoice,
) -> pd.DataFrame:
    """The fitted forecast as rows of `station_id, week_slot, expected_calls`, on which alone it depends."""
    # Two weeks hold every half hour of the week, even if the clocks skip an hour in one.
    fortnight = slot_starts(history.slots[-1], history.slots[-1] + pd.Timedelta(days=15))
    week = fortnight[np.unique(_week_slot(fortnight, history.timezone), return_index=True)[1]]
    expected = forecast_arrivals(history, stations, week, settings, seed=seed, choice=choice)
    rows = grid_rows(week, history.station_ids, expected_calls=expected)
    return rows.assign(week_slot=_week_slot(pd.DatetimeIndex(rows.pop("slot_start")), history.timezone))


def forecast_from_week(week: pd.DataFrame, slots: pd.DatetimeIndex, timezone: str) -> pd.DataFrame:
    """The rows of `week` for each slot, with its `slot_start` in place of `week_slot`."""
    wanted = pd.DataFrame({"slot_start": slots, "week_slot": _week_slot(slots, timezone)})
    return wanted.merge(week, on="week_slot").drop(columns="week_slot")


def _week_slot(slots: pd.DatetimeIndex, timezone: str) -> Ints:
    weekday = np.asarray(wall_clock(slots, timezone).day_of_week, dtype=np.int64)
    return weekday * SLOTS_PER_DAY + slot_of_day(slots, timezone)


def issue_forecasts(
    counts: ArrivalCounts,
    stations: pd.DataFrame,
    split: Split,
    settings: ForecastSettings,
    *,
    seed: int = 0,
    choice: ForestChoice | None = None,
) -> pd.DataFrame:
    """Rows of `station_id, slot_start, expected_calls, issued_at, is_in_sample`.

    There are two issues, each stamped with the end of the calls it learned from. One learns from the
    training days and covers those and the test days. The other learns from both and covers the next day.
    """
    training = counts.between(split.train_start, split.test_start)
    choice = choice or choose_forest(training, stations, settings, seed=seed)
    next_day = split.test_end.tz_convert(packaged_zone(counts.timezone)).date()
    next_day_end = day_start(next_day + timedelta(days=1), counts.timezone)

    def issue(issued_at: pd.Timestamp, slots: pd.DatetimeIndex) -> pd.DataFrame:
        known = counts.between(split.train_start, issued_at)
        expected = forecast_arrivals(known, stations, slots, settings, seed=seed, choice=choice)
        rows = grid_rows(slots, counts.station_ids, expected_calls=expected)
        return rows.assign(issued_at=issued_at, is_in_sample=rows["slot_start"] < issued_at)

    for_evaluation = issue(split.test_start, slot_starts(split.train_start, split.test_end))
    for_next_day = issue(split.test_end, slot_starts(split.test_end, next_day_end))
    return pd.concat([for_evaluation, for_next_day], ignore_index=True)


def score_forecasts(counts: ArrivalCounts, forecasts: pd.DataFrame, split: Split) -> pd.DataFrame:
    """Score the issued forecasts and both baselines on the test days, a row per model."""
    training = counts.between(split.train_start, split.test_start)
    test = counts.between(split.test_start, split.test_end)
    issued = forecasts.pivot(index="slot_start", columns="station_id", values="expected_calls")
    models = {
        "random_forest": issued.loc[test.slots, test.station_ids].to_numpy(),
        "historical_average": historical_average(training, test.slots),
        "share_profile": share_profile(training, test.slots),
    }
    return pd.DataFrame(
        {
            "model": model,
            "poisson_deviance": poisson_deviance(test.calls, expected),
            "mse": mean_squared_error(test.calls, expected),
            "expected_calls": expected.sum(),
            "calls": test.calls.sum(),
        }
        for model, expected in models.items()
    )
