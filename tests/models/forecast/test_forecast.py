"""Counts, baselines and the forest, against plain pandas, scikit-learn's metrics and known rates."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_poisson_deviance, mean_squared_error

from ems_features.local_time import day_start, slot_starts
from models.forecast.baselines import historical_average, share_profile
from models.forecast.counts import ArrivalCounts, count_arrivals
from models.forecast.forest import ForecastSettings, forecast_arrivals
from models.forecast.issue import issue_forecasts, score_forecasts
from models.split import Split

ZONE = "America/Chicago"
IDS = np.array(["a", "b", "c"], dtype=object)
STATIONS = pd.DataFrame({"station_id": IDS, "lon": [0.0, 0.1, 0.2], "lat": [0.1, 0.0, 0.2]})
QUICK = ForecastSettings(trees=20, folds=3)


def midnight(day):
    """Day 0 is Monday 14 October 2024; the clocks go back on day 20."""
    return day_start(date(2024, 10, 14) + timedelta(days=day), ZONE)


SPLIT = Split(midnight(0), midnight(14), midnight(20))
SLOTS = slot_starts(midnight(0), midnight(28))


def drawn(rates, slots=SLOTS, seed=0):
    return ArrivalCounts(slots, IDS, np.random.default_rng(seed).poisson(rates, (len(slots), 3)), ZONE)


@pytest.fixture(scope="module")
def counts():
    return drawn([0.2, 0.5, 1.0]).between(SPLIT.train_start, SPLIT.test_end)


@pytest.fixture(scope="module")
def issued(counts):
    return issue_forecasts(counts, STATIONS, SPLIT, QUICK)


def test_counts_keep_the_repeated_hour_apart_and_include_zeros():
    times = ["00:00-05:00", "01:10-05:00", "01:10-06:00", "01:29:59-06:00", "23:59:59-06:00"]
    stamps = [f"2024-11-03T{time}" for time in times] + ["2024-11-04T00:00-06:00", "2024-11-02T23:59-05:00"]
    calls = pd.DataFrame(
        {"received_at": pd.to_datetime(stamps, utc=True, format="ISO8601"), "station_id": "b"}
    )
    counts = count_arrivals(calls, IDS[::-1], start=midnight(20), end=midnight(21), timezone=ZONE)
    expected = np.zeros((50, 3))
    expected[[0, 2, 4, 49], 1] = [1, 1, 2, 1]
    np.testing.assert_array_equal(counts.calls, expected)
    np.testing.assert_array_equal(ArrivalCounts.from_frame(counts.to_frame()[::-1], ZONE).calls, expected)


def test_historical_average_is_the_mean_by_local_clock_time():
    history = drawn([0.01, 0.5, 2.0]).between(midnight(17), midnight(23))
    clock = history.slots.tz_convert(ZONE).strftime("%H:%M")
    plain = pd.DataFrame(history.calls).groupby(clock).mean().clip(lower=0.001)
    np.testing.assert_allclose(historical_average(history, slot_starts(midnight(23), midnight(24))), plain)


def test_share_profile_keeps_totals_and_follows_the_local_clock():
    is_noon = SLOTS.tz_convert(ZONE).strftime("%H:%M") == "12:00"
    history = ArrivalCounts(SLOTS, IDS, np.outer(is_noon, [100, 300, 600]), ZONE)
    expected = share_profile(
        history.between(midnight(0), midnight(14)), slot_starts(midnight(22), midnight(23))
    )
    np.testing.assert_allclose(expected.sum(axis=0), [100, 300, 600], rtol=0.001)
    assert expected.argmax(axis=0).tolist() == [24, 24, 24]


def test_the_forest_learns_what_share_profile_cannot():
    local = SLOTS.tz_convert(ZONE)
    at_work = (local.day_of_week < 5) & (local.hour >= 9) & (local.hour < 17)
    rates = np.where(at_work[:, None], [2.0, 0.2, 0.5], [0.2, 0.8, 0.5])
    history, later = drawn(rates).between(midnight(0), midnight(21)), midnight(21) <= SLOTS
    forest = forecast_arrivals(history, STATIONS, SLOTS[later], QUICK)
    baseline = share_profile(history, SLOTS[later])
    assert mean_squared_error(rates[later], forest) < 0.2 * mean_squared_error(rates[later], baseline)


def test_the_forest_loses_little_where_there_is_nothing_to_learn(counts, issued):
    deviance = score_forecasts(counts, issued, SPLIT).set_index("model")["poisson_deviance"]
    assert deviance["random_forest"] < 1.005 * deviance["share_profile"] < deviance["historical_average"]


def test_scores_agree_with_scikit_learn(counts, issued):
    rows = issued.merge(counts.to_frame()).query("not is_in_sample")
    score = score_forecasts(counts, issued, SPLIT).set_index("model").loc["random_forest"]
    assert len(rows) == 6 * 48 * 3
    assert score["poisson_deviance"] == pytest.approx(
        mean_poisson_deviance(rows["calls"], rows["expected_calls"])
    )
    assert score["mse"] == pytest.approx(mean_squared_error(rows["calls"], rows["expected_calls"]))


def test_each_issue_is_stamped_with_the_end_of_what_it_learned_from(issued):
    sizes = issued.groupby(["issued_at", "is_in_sample"]).size().to_dict()
    assert sizes == {
        (SPLIT.test_start, True): 14 * 48 * 3,
        (SPLIT.test_start, False): 6 * 48 * 3,
        (SPLIT.test_end, False): 50 * 3,
    }


def test_test_day_calls_change_only_the_day_after(counts, issued):
    busier = replace(counts, calls=counts.calls + 3 * (counts.slots >= SPLIT.test_start)[:, None])
    again = issue_forecasts(busier, STATIONS, SPLIT, QUICK)
    is_next_day = issued["slot_start"] >= SPLIT.test_end
    pd.testing.assert_frame_equal(again[~is_next_day], issued[~is_next_day], check_exact=True)
    assert (again["expected_calls"] > issued["expected_calls"])[is_next_day].all()


@pytest.mark.parametrize(("days", "calls"), [(1, 0), (1, 1), (3, 0), (3, 1)])
def test_a_history_of_almost_nothing_gives_small_positive_rates(days, calls):
    history = drawn(0.0).between(midnight(0), midnight(days))
    history.calls[5, 0] = calls
    expected = forecast_arrivals(history, STATIONS, SLOTS, QUICK)
    assert ((expected >= 0.001) & (expected < 0.5)).all()
