import numpy as np
import pandas as pd
import pytest
from scipy import stats

from models.evaluation import Trial, compare, summarise
from models.intervals import estimate
from models.policies.home_stations import home_policy
from tests.models.line_world import line_world


def test_the_interval_of_a_mean_over_equal_days_is_students():
    values = np.random.default_rng(0).normal(400, 90, (6, 50))
    found = estimate(values.ravel(), np.arange(6).repeat(50))
    assert found[1:] == pytest.approx(stats.ttest_1samp(values.mean(axis=1), 0).confidence_interval())


def test_one_day_gives_no_interval():
    assert np.isnan(estimate(np.arange(5.0), np.zeros(5, dtype=int))[1:]).all()


def calls_with(response_s, **columns):
    return pd.DataFrame({"response_s": response_s, "is_on_time": np.array(response_s) <= 600, **columns})


def test_the_headline_figures_by_hand():
    figures = summarise(calls_with([100.0, 600, 601, 699], moves=[0, 1, 0, 0], day=range(4)))
    assert [figures[name].value for name in ("mean_response_s", "on_time_share", "moves_per_call")] == [
        500,
        0.5,
        0.25,
    ]
    assert figures["on_time_share"][1:] == (0, 1)


def test_a_paired_change_does_not_feel_the_luck_of_the_days():
    reference_s = np.array([100.0, 200, 610, 900])
    changes = compare(calls_with(reference_s - 20, day=[0, 0, 1, 1]), calls_with(reference_s))
    assert changes["mean_response_change_s"] == pytest.approx((-20, -20, -20))
    assert changes["on_time_share_change"].value == 0.25


def test_the_warm_up_keeps_units_busy_but_is_not_reported():
    calls = [(0, 1000), (9900, 1000), (10_000, 2000), (20_000, 1000)]
    world = line_world(stations=[1000], calls=calls, scene_s=600, warm_up_s=500, target_s=600.01)
    replay = Trial(world, np.array([10_000, 20_000]), replications=2, seed=0).run(home_policy(np.array([1])))
    assert list(zip(replay.replication, replay.site, replay.is_on_time, strict=True)) == [
        (0, 2, True),
        (1, 2, True),
    ]
    assert [*replay.response_s, *replay.floor_s] == pytest.approx([600, 600, 100, 100], abs=0.01)
