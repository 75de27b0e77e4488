"""OpRe-RRS, and the same linear model without its penalties."""

import numpy as np

from ems_features.arrays import Floats
from models.priority.regression import Penalty, Regression
from models.priority.settings import PrioritySettings
from models.priority.task import Prediction, Task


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
