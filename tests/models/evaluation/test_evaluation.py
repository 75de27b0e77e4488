import numpy as np
import pandas as pd
import pytest
from scipy import stats

from models.evaluation.replay import Trial, compare, summarise
from models.intervals import estimate
from models.policies.home_stations import home_policy
from models.policies.posts import nearest_first
from tests.models.line_world import line_world, poisson_calls

SHIFTS = [
    {"start": "00:00", "end": "14:00", "station": "S0", "units": 2},
    {"start": "10:00", "end": "02:00", "station": "S2", "units": 2},
]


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


def test_the_moves_by_hand():
    """Unit 0 is on a warm-up call at the start, and goes straight on from the second call to the third."""
    calls = [(9900, 2000), (20_000, 2000), (20_010, 2500), (20_020, 8000)]
    world = line_world(stations=[1000, 9000], calls=calls, scene_s=600, dispatch_en_route=True)
    trial = Trial(world, np.array([10_000, 30_000]), replications=1, seed=0)
    finished = trial.play(home_policy(np.array([1, 1])))
    moves = trial.test_moves(finished[0])
    assert moves[["unit", "kind", "station"]].to_numpy().tolist() == [
        [0, "start", 0],
        [1, "start", 1],
        [0, "posting", 0],
        [1, "posting", 1],
        [0, "posting", 0],
    ]
    assert list(moves.decided_s) == pytest.approx([10_000, 10_000, 10_600, 21_260, 21_900], abs=5)
    assert list(moves.arrives_s) == pytest.approx(
        [np.nan, 10_000, 10_700, 21_910, 22_600], abs=5, nan_ok=True
    )
    assert list(trial.test_calls(finished).posted_station) == [-1, 1, 0]


@pytest.mark.parametrize("fleet", [{}, {"shifts": SHIFTS}], ids=["always_on", "roster"])
def test_the_moves_tally_with_the_calls(fleet):
    calls = poisson_calls(np.random.default_rng(0), 300, gap_s=900)
    world = line_world(stations=[2000, 10_000, 18_000], calls=calls, fleet=fleet, move_up=True, warm_up_s=0)
    trial = Trial(world, np.array([0, 1e6]), replications=1, seed=0)
    finished = trial.play(nearest_first(np.array([1, 0, 2, 1][: world.fleet.sizes[0]]), 3, 1e6))
    moves, served = trial.test_moves(finished[0]), trial.test_calls(finished)
    assert (moves.kind == "move_up").sum() == served.moves.sum() > 0
    assert ({"sign_on", "sign_off"} <= set(moves.kind)) == bool(fleet)
    sent = moves[moves.kind.isin(["posting", "sign_off"])]
    after = served.merge(sent, left_on=["unit", "available_s"], right_on=["unit", "decided_s"])
    assert len(after) == len(served)
    assert list(after.station) == list(after.posted_station)
