"""Issuing the evaluation's forecasts without look-ahead, and scoring them on the test days."""

from datetime import timedelta

import pandas as pd

from ems_features.local_time import day_start, slot_starts
from ems_features.time_zones import packaged_zone
from models.forecast.baselines import historical_average, mean_squared_error, poisson_deviance, share_profile
from models.forecast.counts import ArrivalCounts, grid_rows
from models.forecast.forest import ForecastSettings, ForestChoice, choose_forest, forecast_arrivals
from models.split import Split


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
