import tracemalloc

import numpy as np
import pytest
from scipy.optimize import minimize

from models.road_priority.regression import Penalty, Regression


def sample(seed, rows=40, columns=5):
    rng = np.random.default_rng(seed)
    features = rng.random((rows, columns))
    features[:, 0] = features[:, 0] > 0.5
    features[1] = features[2]  # as the two directions of a road are
    features[3] = 0
    return features, 30 + features @ rng.normal(0, 15, columns) + rng.normal(0, 3, rows)


def plain_loss(features, labels, weights, penalty):
    """The loss and its gradient as written, with n-by-n matrices."""
    predictions = features @ weights
    errors = predictions + np.mean(labels - predictions) - labels
    lengths = np.maximum(np.linalg.norm(features, axis=1), 1e-300)[:, None]
    similarity = (features / lengths) @ (features / lengths).T
    differences = features[:, None] - features[None]
    distances = (differences**2).sum(axis=2)
    gaps = predictions[:, None] - predictions[None]
    value = (
        np.mean(errors**2) / 2
        + penalty.alpha * np.mean(similarity * gaps**2)
        + penalty.beta * np.mean(np.abs(gaps) * distances)
    )
    by_gap = 2 * penalty.alpha * similarity * gaps + penalty.beta * np.sign(gaps) * distances
    gradient = errors @ features / len(labels) + (by_gap[..., None] * differences).mean(axis=(0, 1))
    return value, gradient


@pytest.mark.parametrize("penalty", [Penalty(0.7, 0.3), Penalty(2, 0), Penalty(0, 2), Penalty()])
@pytest.mark.parametrize("seed", range(3))
def test_loss_and_gradient_equal_the_plain_version(seed, penalty):
    features, labels = sample(seed)
    untied = np.random.default_rng(seed).normal(0, 10, 5)
    for weights in (untied, np.array([4.0, 0, 0, 0, 0]), np.zeros(5)):
        value, gradient = Regression(features, labels).loss(weights, penalty)
        plain_value, plain_gradient = plain_loss(features, labels, weights, penalty)
        assert value == pytest.approx(plain_value, rel=1e-10)
        np.testing.assert_allclose(gradient, plain_gradient, atol=1e-10)


@pytest.mark.parametrize("penalty", [Penalty(0.7, 0.3), Penalty(0.01, 0.09), Penalty(0.1, 50)])
def test_fit_is_as_good_as_a_derivative_free_search_of_the_plain_loss(penalty):
    features, labels = sample(4, columns=3)

    def loss(weights):
        return plain_loss(features, labels, weights, penalty)[0]

    search = minimize(loss, np.ones(3), method="Nelder-Mead", options={"fatol": 1e-9})
    assert loss(Regression(features, labels).fit(penalty).weights) <= search.fun * (1 + 1e-4)


def test_without_penalties_it_is_least_squares_even_with_collinear_features():
    features, labels = sample(5)
    features = np.column_stack([features, 1 - features[:, 0], np.zeros(len(labels))])
    with_ones = np.column_stack([features, np.ones(len(labels))])
    expected = with_ones @ np.linalg.lstsq(with_ones, labels)[0]
    np.testing.assert_allclose(Regression(features, labels).fit(Penalty()).predict(features), expected)


def test_constant_features_predict_the_mean():
    features = np.ones((3, 2))
    fit = Regression(features, np.array([10.0, 20, 60])).fit(Penalty(0.7, 0.3))
    np.testing.assert_allclose(fit.predict(features), 30)


def test_memory_is_linear_in_the_rows():
    features, labels = sample(6, rows=10_000)
    tracemalloc.start()
    Regression(features, labels).fit(Penalty(0.7, 0.3))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * features.nbytes


def test_negative_features_are_refused():
    with pytest.raises(ValueError, match="at least 0"):
        Regression(np.array([[-1.0], [1.0]]), np.zeros(2))
