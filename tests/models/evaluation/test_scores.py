import numpy as np
import pandas as pd
import pytest
from scipy import stats

from models.evaluation.scores import ALL, Variant, objective_s, pooled, scorecard
from models.policies.references import references, training_ranks

MEAN = "mean_response_change_s"


def calls_with(response_s, days=6):
    count = len(response_s)
    return pd.DataFrame(
        {
            "response_s": response_s,
            "is_on_time": np.array(response_s) <= 600,
            "day": np.arange(count) * days // count,
            "replication": 0,
            "priority_group": np.resize(["red", "green", "green"], count),
        }
    )


def paired(seed, saving_s=20, count=600):
    rng = np.random.default_rng(seed)
    theirs = rng.gamma(8, 70, count)
    return calls_with(theirs - rng.normal(saving_s, 30, count)), calls_with(theirs)


def test_changes_by_priority_are_those_of_the_calls_with_students_interval():
    ours, theirs = paired(0)
    changes = scorecard(ours, {})["red"].changes(scorecard(theirs, {})["red"])
    after, before = (calls[calls.priority_group == "red"].response_s for calls in (ours, theirs))
    assert changes["p90_response_change_s"].value == pytest.approx(after.quantile(0.9) - before.quantile(0.9))
    assert changes["on_time_share_change"].value == pytest.approx(
        (after <= 600).mean() - (before <= 600).mean()
    )
    by_day = (ours.response_s - theirs.response_s).groupby(ours.day).mean()
    overall = scorecard(ours, {})[ALL].changes(scorecard(theirs, {})[ALL])[MEAN]
    assert overall[1:] == pytest.approx(stats.ttest_1samp(by_day, 0).confidence_interval())


def varied(mean_s, **shifts_s):
    return {
        ALL: {
            Variant(name, number): np.array([mean_s + shift_s, 0, 0])
            for name, ends in shifts_s.items()
            for number, shift_s in enumerate(ends, 1)
        }
    }


def test_sources_add_in_quadrature_on_each_side_and_a_shared_shift_cancels():
    ours = scorecard(calls_with([480.0] * 6), varied(480, slope=(-3, 12), roster=(105, 102), posting=(-4,)))
    theirs = scorecard(calls_with([500.0] * 6), varied(500, slope=(0, 0), roster=(100, 100), posting=(0,)))
    assert ours[ALL].changes(theirs[ALL])[MEAN] == pytest.approx((-20, -20 - 5, -20 + 13))
    assert ours[ALL].changes_by_source(theirs[ALL])["roster"][MEAN] == pytest.approx((-20, -20, -15))


def test_one_day_gives_no_interval_whatever_the_variations():
    ours, theirs = (
        scorecard(calls_with([s] * 3, days=1), varied(s, slope=(s / 100,)))[ALL] for s in (480.0, 500.0)
    )
    assert np.isnan(ours.changes(theirs)[MEAN][1:]).all()


def pool(windows):
    return (pooled([scorecard(window[side], {}) for window in windows])[ALL] for side in (0, 1))


def test_pooled_figures_are_those_of_all_the_calls():
    windows = [paired(seed, count=300 * (seed + 1)) for seed in range(3)]
    ours, _ = pool(windows)
    every_s = pd.concat([window[0] for window in windows]).response_s
    assert ours.calls == 1800
    assert ours.figures[[0, 2]] == pytest.approx([every_s.mean(), (every_s <= 600).mean()])
    assert ours.figures[1] == pytest.approx(np.quantile(every_s, 0.9, method="inverted_cdf"), abs=0.5)


def test_windows_that_differ_are_the_units_of_the_interval():
    windows = [paired(seed, saving_s) for seed, saving_s in enumerate([0, 20, 45, 10])]
    ours, theirs = pool(windows)
    each = [(after.response_s - before.response_s).mean() for after, before in windows]
    assert ours.changes(theirs)[MEAN][1:] == pytest.approx(stats.ttest_1samp(each, 0).confidence_interval())


def test_windows_that_agree_by_luck_keep_the_doubt_of_their_days():
    (one, rival), (ours, theirs) = pool([paired(0)]), pool([paired(0)] * 4)
    alone, together = one.changes(rival)[MEAN], ours.changes(theirs)[MEAN]
    assert together.high - together.low == pytest.approx((alone.high - alone.low) / 2)


def test_an_uncertain_input_does_not_average_out_over_windows():
    ours, theirs = (
        pooled([scorecard(calls_with([s] * 6), varied(s, slope=ends))] * 9)[ALL]
        for s, ends in ((480.0, (-6, 6)), (500.0, (0, 0)))
    )
    assert ours.changes(theirs)[MEAN] == pytest.approx((-20, -26, -14))


def test_the_objective_weighs_priorities():
    card = scorecard(calls_with([700.0, 100, 400]), {})
    assert objective_s(card, "mean_response", {}, 600) == pytest.approx(400)
    assert objective_s(card, "mean_response", {"red": 3}, 600) == pytest.approx(2600 / 5)
    assert objective_s(card, "on_time_share", {"red": 3}, 600) == pytest.approx(600 * 3 / 5)


def test_the_references_by_hand():
    rows = [
        ("ertm", 10, "baseline", 500, 90),
        ("dmexclp", 10, "baseline", 510, 80),
        ("priority_list", 10, "simple", 520, 70),
        ("gain_rule", 10, "advanced", 400, 10),
        ("current_plan", 8, "today", 300, 5),
        ("gain_rule", 8, "advanced", 450, 20),
    ]
    results = pd.DataFrame(rows, columns=["policy", "fleet_size", "kind", "mean_response_s", "objective_s"])
    today = {"current_plan": ("current_plan", 8)}
    assert references(results, 10) == today | {
        "best_simple": ("priority_list", 10),
        "best_baseline": ("ertm", 10),
    }
    assert references(results, 8) == today


def test_a_tie_in_training_goes_to_todays_practice_and_random_is_last():
    costs = {("random", 2): 1, ("ertm", 2): 5, ("current_plan", 2): 5, ("gain_rule", 2): 5, ("ertm", 3): 9}
    assert list(training_ranks(costs).values()) == [4, 2, 1, 3, 1]
