"""The baselines from scikit-learn, on the features of OpRe-RRS and tuned on the same validation roads."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from ems_features.arrays import Floats
from models.road_priority.settings import PrioritySettings
from models.road_priority.task import Prediction, Task

_LEAF_SIZES = (1, 3, 10)
_TREES = 60
_TRIAL_TREES = 15
_KERNEL_GAMMAS = (0.1, 0.4, 1.6)
_SVR_COSTS = (1.0, 4.0)
_LANDMARKS = 500
_TRIAL_LANDMARKS = 150


def random_forest(task: Task, settings: PrioritySettings) -> Prediction:
    """A random forest, with the size of its leaves chosen by validation."""
    candidates: list[dict[str, float]] = [{"leaf_size": size} for size in _LEAF_SIZES]
    best = _choose(task, settings, partial(_forest, trees=_TRIAL_TREES), candidates)
    return Prediction(_forest(task, best, settings.seed, trees=_TREES), best)


def svr(task: Task, settings: PrioritySettings) -> Prediction:
    """Support vector regression with a Gaussian kernel, its width and cost chosen by validation."""
    candidates = [{"gamma": gamma, "cost": cost} for gamma, cost in product(_KERNEL_GAMMAS, _SVR_COSTS)]
    best = _choose(task, settings, partial(_svr, landmarks=_TRIAL_LANDMARKS), candidates)
    return Prediction(_svr(task, best, settings.seed, landmarks=_LANDMARKS), best)


def _choose(
    task: Task,
    settings: PrioritySettings,
    predict: Callable[[Task, dict[str, float], int], Floats],
    candidates: list[dict[str, float]],
) -> dict[str, float]:
    training, is_validation = task.validation_split(settings)

    def error(parameters: dict[str, float]) -> float:
        predicted_kmh = predict(training, parameters, settings.seed)
        return float(np.mean((predicted_kmh - task.priority_kmh)[is_validation] ** 2))

    return min(candidates, key=error)


def _forest(task: Task, parameters: dict[str, float], seed: int, *, trees: int) -> Floats:
    from sklearn.ensemble import RandomForestRegressor

    features = task.feature_matrix
    forest = RandomForestRegressor(
        trees, min_samples_leaf=int(parameters["leaf_size"]), max_features=1 / 3, random_state=seed
    )
    forest.fit(features[task.is_labelled], task.priority_kmh[task.is_labelled])
    return task.spread(forest.predict(features[task.is_wanted]))


def _svr(task: Task, parameters: dict[str, float], seed: int, *, landmarks: int) -> Floats:
    """The exact kernel costs n², so it is approximated from landmark roads; every label is still fitted."""
    from sklearn.kernel_approximation import Nystroem
    from sklearn.svm import LinearSVR

    features, labels_kmh = task.feature_matrix, task.priority_kmh[task.is_labelled]
    mean_kmh, spread_kmh = labels_kmh.mean(), labels_kmh.std() or 1.0
    kernel = Nystroem(
        gamma=parameters["gamma"], n_components=min(landmarks, len(labels_kmh)), random_state=seed
    )
    mapped, targets = kernel.fit_transform(features[task.is_labelled]), (labels_kmh - mean_kmh) / spread_kmh
    # The solver is slowest to settle the common level, so that is taken out and then set by the median.
    mapped_mean = mapped.mean(axis=0)
    machine = LinearSVR(C=parameters["cost"], epsilon=0.1, tol=0.2, max_iter=10_000, random_state=seed)
    weights = machine.fit(mapped - mapped_mean, targets).coef_
    intercept = np.median(targets - mapped @ weights)
    # Predicting in batches bounds the memory.
    batches = np.array_split(features[task.is_wanted], 1 + task.is_wanted.sum() // 10_000)
    standard = np.concatenate([kernel.transform(batch) @ weights + intercept for batch in batches])
    return task.spread(mean_kmh + spread_kmh * standard)
