"""The priority models by name, a priority for every segment, and the models' scores on held-out roads.

To add a model, list its function in `PRIORITY_MODELS` and its name in `settings.MODEL_NAMES`.
"""

import json
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats, Ints, Texts
from ems_features.progress import Progress, silent
from models.road_priority.baselines import random_forest, svr
from models.road_priority.neighbours import neighbour_boosting
from models.road_priority.regression import linear, opre_rrs
from models.road_priority.settings import PrioritySettings
from models.road_priority.task import Prediction, PriorityModel, Task


class PriorityMetrics(NamedTuple):
    """Every measure for one set of roads; NaN where the roads do not define it."""

    mae: float
    rmse: float
    r2: float
    rar: float
    ap: float
    random_ap: float


def score(observed: Floats, predicted: Floats) -> PriorityMetrics:
    """Compare predictions with the observed priorities of the same roads."""
    errors = predicted - observed
    mean_square = float(np.mean(errors**2))
    return PriorityMetrics(
        mae=float(np.mean(np.abs(errors))),
        rmse=math.sqrt(mean_square),
        r2=1 - mean_square / float(np.var(observed)) if np.ptp(observed) > 0 else math.nan,
        rar=ranking_accuracy(observed, predicted),
        ap=average_precision(observed, predicted),
        # Calling every road equal scores what a random order does on average.
        random_ap=average_precision(observed, np.zeros_like(observed)),
    )


def ranking_accuracy(observed: Floats, predicted: Floats) -> float:
    """Return the share of pairs of roads put in the observed order (RAR).

    Pairs observed equal have no right order and are left out. A pair predicted equal counts as
    half right, as a coin toss would.
    """
    from scipy.stats import kendalltau  # slow to import

    ordered_pairs, decided_pairs = _unequal_pairs(observed), _unequal_pairs(predicted)
    if ordered_pairs == 0:
        return math.nan
    if decided_pairs == 0:
        return 0.5
    # Kendall's tau-b is (right - wrong) over the geometric mean of those two counts.
    tau = float(kendalltau(observed, predicted).statistic)
    return float(np.clip(0.5 + 0.5 * tau * math.sqrt(decided_pairs / ordered_pairs), 0, 1))


def average_precision(observed: Floats, predicted: Floats) -> float:
    """Return the share of the predicted best k roads that are truly so, averaged over every k (AP).

    Roads tied with the k-th count among the best k. A random ranking scores about one half.
    """
    observed_rank, predicted_rank = _ranks(observed), _ranks(predicted)
    in_both = _count_up_to(np.maximum(observed_rank, predicted_rank))
    return float(np.mean(in_both / _count_up_to(predicted_rank)))


def _unequal_pairs(values: Floats) -> int:
    _, counts = np.unique(values, return_counts=True)
    return (len(values) ** 2 - int(counts @ counts)) // 2


def _ranks(values: Floats) -> Ints:
    """Return 0 for the highest value; equal values share the best of their ranks."""
    return np.asarray(np.searchsorted(np.sort(-values), -values), dtype=np.int64)


def _count_up_to(ranks: Ints) -> Ints:
    return np.cumsum(np.bincount(ranks, minlength=len(ranks)))


def bp_network(task: Task, settings: PrioritySettings) -> Prediction:
    """Run `networks.bp_network`, importing PyTorch only now."""
    from models.road_priority import networks

    return networks.bp_network(task, settings)


def ranknet(task: Task, settings: PrioritySettings) -> Prediction:
    """Run `networks.ranknet`, importing PyTorch only now."""
    from models.road_priority import networks

    return networks.ranknet(task, settings)


PRIORITY_MODELS: dict[str, PriorityModel] = {
    model.__name__: model
    for model in (opre_rrs, linear, bp_network, svr, random_forest, ranknet, neighbour_boosting)
}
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
