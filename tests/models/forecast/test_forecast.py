"""Counts, baselines and the forest, against plain pandas, scikit-learn's metrics and known rates."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_poisson_deviance, mean_squared_error

from ems_features.local_time import day_start, slot_starts
from models.forecast.baselines import historical_average, share_profile
from models.forecast.counts import ArrivalCounts, covered_spans
from models.forecast.forest import (
    ForecastSettings,
    ForestChoice,
    fit_week,
    forecast_arrivals,
    forecast_from_week,
    issue_forecasts,
    score_forecasts,
)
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


def test_counts_are_read_in_any_order_and_missing_slots_filled_with_zeros():
    day = drawn(3.0).between(midnight(20), midnight(21))
    is_kept = np.arange(50) % 3 > 0
    read = ArrivalCounts.from_frame(day.select(is_kept).to_frame()[::-1], ZONE)
    np.testing.assert_array_equal(read.over(midnight(20), midnight(21)).calls, day.calls * is_kept[:, None])


def test_the_stored_week_forecasts_what_the_forest_would_across_a_clock_change(counts):
    choice, slots = ForestChoice(50, 1.0), slot_starts(midnight(20), midnight(28))
    rows = forecast_from_week(fit_week(counts, STATIONS, QUICK, seed=0, choice=choice), slots, ZONE)
    np.testing.assert_array_equal(
        rows.pivot(index="slot_start", columns="station_id", values="expected_calls"),
        forecast_arrivals(counts, STATIONS, slots, QUICK, choice=choice),
    )


def test_coverage_leaves_out_gaps_cut_ends_strays_and_the_future():
    hour = pd.Timedelta(hours=1)
    busy = pd.Series(pd.date_range(midnight(0) + 6.1 * hour, midnight(9) + 12.2 * hour, freq="10min"))
    strays = pd.Series([midnight(-400) + 12 * hour, midnight(400)])
    calls = pd.concat([busy[(busy < midnight(4)) | (busy >= midnight(5))], strays])
    assert covered_spans(calls, ZONE, now=midnight(30)) == [
        (midnight(0) + 6.5 * hour, midnight(4)),
        (midnight(5), midnight(9) + 12 * hour),
    ]
    quiet = pd.Series([midnight(day) + 9 * hour for day in (0, 1, 4, 5)])
    assert covered_spans(quiet, ZONE, now=midnight(5) + 10.2 * hour) == [
        (midnight(0), midnight(5) + 10 * hour)
    ]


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
