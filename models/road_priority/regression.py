"""OpRe-RRS (Li, Niu and Liu), a similarity-regularised linear regression, and plain least squares.

With predictions p = X·w + b, labels y and cosine similarity s, the loss is

    mean_i (p_i - y_i)² / 2
    + alpha · mean_ij s(x_i, x_j) · (p_i - p_j)²
    + beta  · mean_ij |p_i - p_j| · ‖x_i - x_j‖²

Both penalties run over all n² pairs, yet nothing here is larger than the n-by-d features.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ems_features.arrays import Floats
from models.road_priority.settings import PrioritySettings
from models.road_priority.task import Prediction, Task

# Curvature this far below the largest is rounding error: collinear or constant features.
_FLAT = 1e-10


class Penalty(NamedTuple):
    """The weights of the two penalties; both zero gives ordinary least squares."""

    alpha: float = 0.0
    beta: float = 0.0


class LinearFit(NamedTuple):
    """A fitted linear model."""

    weights: Floats
    intercept: float

    def predict(self, features: Floats) -> Floats:
        """Return the prediction for each row of features."""
        return features @ self.weights + self.intercept


def linear(task: Task, settings: PrioritySettings) -> Prediction:
    """Ordinary least squares."""
    return Prediction(predict_with(task, [Penalty()])[0], {})


def opre_rrs(task: Task, settings: PrioritySettings) -> Prediction:
    """Choose α, β and their scale by squared error on validation roads, then fit on all the task's labels.

    Ranking accuracy would not do for the choice: it cannot see that a heavy penalty flattens the speeds.
    """
    candidates = [
        (*weights, scale) for scale in settings.penalty_scales for weights in settings.penalty_weights
    ]
    penalties = [Penalty(alpha * scale, beta * scale) for alpha, beta, scale in candidates]
    training, is_validation = task.validation_split(settings)
    errors = [
        np.mean((predicted_kmh - task.priority_kmh)[is_validation] ** 2)
        for predicted_kmh in predict_with(training, penalties)
    ]
    best = int(np.argmin(errors))
    parameters = dict(zip(("alpha", "beta", "scale"), candidates[best], strict=True))
    return Prediction(predict_with(task, [penalties[best]])[0], parameters)


def predict_with(task: Task, penalties: list[Penalty]) -> list[Floats]:
    """Fit to the task's labels under each penalty, and predict every segment."""
    features = task.feature_matrix
    regression = Regression(features[task.is_labelled], task.priority_kmh[task.is_labelled])
    return [task.clip(regression.fit(penalty).predict(features)) for penalty in penalties]


class Regression:
    """One set of labelled rows, prepared once so that many penalties can be fitted to it.

    Features must not be negative: a negative similarity would make the loss non-convex.
    """

    def __init__(self, features: Floats, labels: Floats) -> None:
        """Reduce the squared error and the first penalty to d-by-d quadratic forms."""
        if not (features >= 0).all():
            raise ValueError("Features must be numbers of at least 0; scale them to [0, 1].")
        # The penalties see only differences, so the best intercept is the one that centring gives.
        self._feature_means = features.mean(axis=0)
        self._label_mean = float(labels.mean())
        self._centred = features - self._feature_means
        self._square_norms = np.einsum("ij,ij->i", self._centred, self._centred)
        self._covariance = self._centred.T @ self._centred / len(labels)
        self._cross = self._centred.T @ (labels - self._label_mean) / len(labels)
        self._label_variance = float(labels.var())
        self._similarity = _similarity_form(features, self._centred)

    def loss(self, weights: Floats, penalty: Penalty) -> tuple[float, Floats]:
        """Return the loss at these weights, with the best intercept, and its gradient."""
        curved = self._curvature(penalty) @ weights
        value = weights @ (curved / 2 - self._cross) + self._label_variance / 2
        gradient = curved - self._cross
        if penalty.beta > 0:
            # While the order of the predictions holds, the second penalty is linear in the weights.
            slope = penalty.beta * self._dependency_slope(weights)
            value, gradient = value + slope @ weights, gradient + slope
        return float(value), gradient

    def fit(self, penalty: Penalty) -> LinearFit:
        """Minimise the loss. Of equally good weights, return the smallest."""
        # In this basis the quadratic part is a round bowl, so L-BFGS needs few steps.
        curvatures, directions = np.linalg.eigh(self._curvature(penalty))
        keep = curvatures > _FLAT * max(curvatures[-1], _FLAT)
        basis = directions[:, keep] / np.sqrt(curvatures[keep])
        position = basis.T @ self._cross  # the exact answer when beta is 0

        def objective(point: Floats) -> tuple[float, Floats]:
            value, gradient = self.loss(basis @ point, penalty)
            return value, basis.T @ gradient

        if penalty.beta > 0 and keep.any():
            position = minimize(objective, position, jac=True, method="L-BFGS-B", options={"maxfun": 200}).x
        weights = basis @ position
        return LinearFit(weights, self._label_mean - float(self._feature_means @ weights))

    def _curvature(self, penalty: Penalty) -> Floats:
        return np.asarray(self._covariance + 2 * penalty.alpha * self._similarity)

    def _dependency_slope(self, weights: Floats) -> Floats:
        """Return the gradient of mean_ij |p_i - p_j| · ‖x_i - x_j‖².

        That is 2/n² · Σ_i x_i · Σ_j sign(p_i - p_j) · (‖x_i‖² - 2 x_i·x_j + ‖x_j‖²), and with
        the rows sorted by prediction each inner sum is a difference of prefix sums.
        """
        predictions = self._centred @ weights
        order = np.argsort(predictions, kind="stable")
        predictions, rows, norms = predictions[order], self._centred[order], self._square_norms[order]
        first_tied = np.searchsorted(predictions, predictions, side="left")
        past_tied = np.searchsorted(predictions, predictions, side="right")

        def below_less_above(values: Floats) -> Floats:
            prefix = np.zeros((len(values) + 1, *values.shape[1:]))
            np.cumsum(values, axis=0, out=prefix[1:])
            return np.asarray(prefix[first_tied] + prefix[past_tied] - prefix[-1])

        pull = (
            norms * (first_tied + past_tied - len(rows))
            - 2 * np.einsum("ij,ij->i", rows, below_less_above(rows))
            + below_less_above(norms)
        )
        return np.asarray(2 * (pull @ rows) / len(rows) ** 2)


def _similarity_form(features: Floats, centred: Floats) -> Floats:
    """Return Q such that mean_ij s_ij · (p_i - p_j)² is w·Q·w.

    The similarities are Z·Zᵀ for the features' unit rows Z. A row of zeros is like no other.
    """
    lengths = np.linalg.norm(features, axis=1, keepdims=True)
    unit_rows = features / np.where(lengths > 0, lengths, 1.0)
    total_similarity = unit_rows @ unit_rows.sum(axis=0)
    projected = unit_rows.T @ centred
    laplacian = (centred.T * total_similarity) @ centred - projected.T @ projected
    return np.asarray(2 * laplacian / len(features) ** 2)
