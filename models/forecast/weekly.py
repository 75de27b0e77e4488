"""The fitted forecast as data. It depends only on the station and the half hour of the week."""

import numpy as np
import pandas as pd

from ems_features.arrays import Ints
from ems_features.local_time import SLOTS_PER_DAY, slot_of_day, slot_starts, wall_clock
from models.forecast.counts import ArrivalCounts, grid_rows
from models.forecast.forest import ForecastSettings, ForestChoice, forecast_arrivals


def fit_week(
    history: ArrivalCounts,
    stations: pd.DataFrame,
    settings: ForecastSettings,
    *,
    seed: int,
    choice: ForestChoice,
) -> pd.DataFrame:
    """Rows of `station_id, week_slot, expected_calls`."""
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
