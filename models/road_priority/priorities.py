"""A priority for every segment, and the models' scores on roads that they did not see."""

import json

import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Texts
from ems_features.progress import Progress, silent
from models.road_priority.metrics import PriorityMetrics, score
from models.road_priority.registry import PRIORITY_MODELS
from models.road_priority.settings import PrioritySettings
from models.road_priority.task import Task

WHOLE_REGION = "all"


def can_fit(task: Task, settings: PrioritySettings) -> bool:
    """Whether enough roads are labelled for a model, or a score, to mean anything."""
    return len(task.labelled_roads) >= settings.min_labelled_roads


def choose_model(task: Task, settings: PrioritySettings) -> str:
    """Return the candidate with the least squared error on validation blocks.

    The roads that `score_models` holds out take no part. Whole blocks are hidden because the roads
    that need a prediction seldom lie between two labelled ones.
    """
    if len(settings.candidates) == 1:
        return settings.candidates[0]
    known, _ = task.hold_out(settings.test_share, seed=settings.seed)
    training, is_validation = known.hold_out(
        settings.validation_share, seed=settings.seed + 2, together=known.blocks(settings.block_m)
    )

    def error(name: str) -> float:
        predicted_kmh = PRIORITY_MODELS[name](training, settings).priority_kmh
        return float(np.mean((predicted_kmh - known.priority_kmh)[is_validation] ** 2))

    return min(settings.candidates, key=error)


def assign_priorities(task: Task, settings: PrioritySettings) -> pd.DataFrame:
    """Give each segment its observed priority, else the chosen model's, else none, and say which."""
    model, predicted_kmh = None, np.full(len(task.segments), np.nan)
    if can_fit(task, settings) and not task.is_labelled.all():
        model = choose_model(task, settings)
        predicted_kmh = PRIORITY_MODELS[model](task, settings).priority_kmh
    is_predicted = ~task.is_labelled & ~np.isnan(predicted_kmh)
    return pd.DataFrame(
        {
            "segment_id": task.segments["segment_id"].to_numpy(),
            "priority_kmh": np.where(task.is_labelled, task.priority_kmh, predicted_kmh),
            "basis": np.select([task.is_labelled, is_predicted], ["observed", "predicted"], "unknown"),
            "model": pd.Series(model, index=range(len(is_predicted)), dtype="str").where(is_predicted),
            "nearest_observed_m": task.nearest_label_m() if task.is_labelled.any() else np.nan,
        }
    )


def score_models(
    task: Task, area: Texts, settings: PrioritySettings, *, progress: Progress = silent
) -> pd.DataFrame:
    """Score every model on the same held-out roads, over the region and per `area` of each segment.

    There are no rows if too few roads are labelled.
    """
    rows = []
    if can_fit(task, settings):
        training, is_test = task.hold_out(settings.test_share, seed=settings.seed)
        areas = _test_segments_by_area(area, is_test, settings)
        for done, (name, model) in enumerate(PRIORITY_MODELS.items(), start=1):
            prediction = model(training, settings)
            parameters = json.dumps(prediction.parameters)
            for area_name, inside in areas.items():
                scores = score(task.priority_kmh[inside], prediction.priority_kmh[inside])
                rows.append((name, area_name, *scores, int(inside.sum()), parameters))
            progress(done, len(PRIORITY_MODELS))
    return pd.DataFrame(
        rows, columns=["model", "area", *PriorityMetrics._fields, "test_segments", "parameters"]
    )


def _test_segments_by_area(area: Texts, is_test: Bools, settings: PrioritySettings) -> dict[str, Bools]:
    names, counts = np.unique(area[is_test], return_counts=True)
    large = names[counts >= settings.min_area_segments]
    return {WHOLE_REGION: is_test} | {name: is_test & (area == name) for name in large}
