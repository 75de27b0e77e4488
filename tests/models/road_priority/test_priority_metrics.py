import math
from itertools import combinations

import numpy as np
import pytest

from models.road_priority.priorities import average_precision, ranking_accuracy, score


def test_hand_worked_case():
    scores = score(np.array([40.0, 30, 20, 10]), np.array([30.0, 34, 20, 12]))
    assert scores.mae == 4
    assert scores.rmse == pytest.approx(math.sqrt(30))
    assert scores.r2 == pytest.approx(1 - 120 / 500)
    assert scores.rar == pytest.approx(5 / 6)
    assert scores.ap == pytest.approx((0 + 1 + 1 + 1) / 4)
    assert scores.random_ap == pytest.approx((1 + 2 + 3 + 4) / 16)


@pytest.mark.parametrize("levels", [2, 6, 10**6])
@pytest.mark.parametrize("seed", range(3))
def test_ranking_measures_equal_double_loops(seed, levels):
    observed, predicted = np.random.default_rng(seed).integers(levels, size=(2, 40)).astype(float)
    credit = [
        (1 + np.sign((observed[i] - observed[j]) * (predicted[i] - predicted[j]))) / 2
        for i, j in combinations(range(40), 2)
        if observed[i] != observed[j]
    ]
    precisions = [
        np.mean(observed[predicted >= predicted_cut] >= observed_cut)
        for observed_cut, predicted_cut in zip(sorted(observed), sorted(predicted), strict=True)
    ]
    assert ranking_accuracy(observed, predicted) == pytest.approx(np.mean(credit))
    assert average_precision(observed, predicted) == pytest.approx(np.mean(precisions))


def test_random_ap_is_what_random_rankings_score():
    rng = np.random.default_rng(0)
    observed = rng.random(30)
    mean = np.mean([average_precision(observed, rng.random(30)) for _ in range(500)])
    assert score(observed, observed).random_ap == pytest.approx(mean, abs=0.01)


def test_equal_predictions_are_a_coin_toss_and_equal_labels_have_no_ranking():
    varied, equal = np.arange(5.0), np.ones(5)
    assert score(varied, equal).rar == 0.5
    assert math.isnan(score(equal, varied).rar)
    assert math.isnan(score(equal, varied).r2)
