"""The comparisons and the verdict, on services whose true gap is known."""

import numpy as np
import pandas as pd
import pytest

from models.evaluation import sampling_error
from models.evaluation.gaps import (
    FleetLoad,
    hourly_cover,
    measure_gaps,
    rostered_units,
    simulated_load,
    station_areas,
)
from models.evaluation.verdict import Match, judge_fit

DAYS = 5


def service(seed, count=1500, replications=3):
    """The records and each replication are draws from one service, whose delays last for hours."""
    rng = np.random.default_rng(seed)
    received_s = np.sort(rng.uniform(0, DAYS * 86_400, count))
    priority = rng.choice(["hot", "cold"], count)

    def responses():
        spell = rng.lognormal(0, 0.1, DAYS * 24)[(received_s // 3600).astype(int)]
        return np.where(priority == "hot", 450, 700) * spell * rng.lognormal(0, 0.4, count)

    calls = pd.DataFrame({"call_id": range(count), "received_s": received_s, "priority": priority})
    calls = calls.assign(
        hour=(received_s // 3600 % 24).astype(int),
        area=rng.choice(list("NESW"), count),
        recorded_response_s=responses(),
    )
    parts = [calls.assign(replication=n, response_s=responses()) for n in range(replications)]
    return pd.concat(parts, ignore_index=True)


def judged(calls, policy="as_recorded"):
    return judge_fit(measure_gaps(calls, DAYS).assign(policy=policy))


@pytest.mark.slow
def test_a_true_simulator_is_seldom_faulted_and_the_errors_are_those_of_repeated_records():
    runs = [measure_gaps(service(seed), DAYS) for seed in range(100)]
    assert sum(gaps["is_beyond_chance"].any() for gaps in runs) <= 8
    overall = pd.concat(runs).query("breakdown == 'all' or category == '10'").groupby("measure")
    assert list(overall["recorded_error"].mean()) == pytest.approx(list(overall["recorded"].std()), rel=0.2)


def test_the_figures_are_plain_ones():
    calls = service(0)
    gaps = measure_gaps(calls, DAYS).set_index(["category", "measure"])
    hot = calls[calls["priority"] == "hot"]
    expected = [hot["response_s"].quantile(0.9), hot["recorded_response_s"][: len(hot) // 3].quantile(0.9)]
    assert list(gaps.loc[("hot", "p90_s"), ["simulated", "recorded"]]) == pytest.approx(expected)
    assert gaps.loc[("8", "share_reached"), "simulated"] == pytest.approx((calls["response_s"] <= 480).mean())
    assert len(gaps) == 3 * (1 + 2 + 4 + 4) + 17


def test_a_slow_tail_of_one_priority_is_named():
    calls = service(1)
    assert judged(calls).match is Match.CLOSE
    is_tail = (calls["priority"] == "hot") & (calls["response_s"] > 650)
    match, sentence = judged(calls.assign(response_s=calls["response_s"] * np.where(is_tail, 1.17, 1)))
    assert match in (Match.PARTIAL, Match.POOR)
    assert "90th percentile of priority hot" in sentence
    assert judged(calls.assign(response_s=1.2 * calls["response_s"])).match is Match.POOR


def test_few_records_are_never_a_close_match():
    assert {judged(service(seed, count=50)).match for seed in range(10)} == {Match.UNCLEAR}
    assert judged(service(0, count=20)).match is Match.UNCHECKED


def test_a_stand_in_policy_with_an_assumed_fleet_checks_nothing():
    assert judged(service(1), policy="dmexclp").match is Match.UNCHECKED


def test_margins_follow_benjamini_and_hochberg():
    # The p-values are 0.001, 0.02, 0.03 and 0.5, against levels of 0.0125, 0.025, 0.0375 and 0.05.
    gaps = np.array([3.291, -2.326, 2.170, 0.674])
    margins = sampling_error.chance_margins(gaps, np.ones(4), np.full(4, 10**6))
    assert list(margins) == pytest.approx([2.080] * 4, abs=1e-3)


def test_free_units_and_utilisation_by_hand():
    calls = pd.DataFrame({"start_s": [0.0, 1800], "end_s": [5400.0, 2700], "busy_s": [5400.0, 1500]})
    load = simulated_load(calls, hourly_cover(np.array([-900.0, 0, 3600]), np.array([9e9, 7200, 7200]), 2))
    assert list(load.on_duty) == [2, 3]
    assert list(load.free_units(np.array([0, 1800, 2000, 2500, 4000]))) == [2, 1, -1, 0, 2]
    assert list(load.on_jobs()) == pytest.approx([1 + 1500 / 3600, 0.5])


def test_the_roster_is_read_by_the_local_clock():
    roster = pd.DataFrame({"weekday": [7, 1], "hour": [23, 0], "units": [4.0, 9.0]})
    sunday_night = pd.Timestamp("2024-06-02 23:00", tz="America/Denver").tz_convert("UTC")
    assert list(rostered_units(roster, sunday_night, 3, "America/Denver")) == [4, 9, 0]


def test_a_simulator_that_ignores_a_shortage_of_units_is_caught():
    calls = service(2)
    start_s = calls["received_s"].unique()
    load = FleetLoad(np.full(DAYS * 24, 20.0), start_s, start_s + 3600)
    free = 20 - np.array([((start_s < at) & (at <= start_s + 3600)).sum() for at in calls["received_s"]])
    calls["recorded_response_s"] *= np.where(free <= np.quantile(free, 0.1), 1.5, 0.95)
    gaps = measure_gaps(calls, DAYS, (dict.fromkeys(range(3), load), load))
    assert "or fewer units free" in judge_fit(gaps.assign(policy="dmexclp")).sentence
    [utilisation] = gaps.loc[gaps["measure"] == "utilisation", "recorded"]
    assert utilisation == pytest.approx(1500 / (20 * 24 * DAYS), rel=0.01)


def test_areas_are_neighbours_named_by_their_busiest_station():
    names = ["West 1", "East 1", "West 2", "East 2"]
    stations = pd.DataFrame({"station_id": range(4), "name": names, "lon": [0, 1, 0.1, 0.9], "lat": 50})
    nearest = pd.Series(np.repeat(range(4), [50, 120, 110, 60]))
    assert station_areas(stations, nearest).value_counts().to_dict() == {"East 1": 180, "West 2": 160}
    assert station_areas(stations, nearest[:200]).isna().all()
