"""Two questions about the priority models: do the penalties help, and how far from a label do they hold?"""

import math
from itertools import pairwise

import numpy as np
import pandas as pd

from ems_features.progress import Progress, silent
from models.road_priority.priorities import PRIORITY_MODELS, PriorityMetrics, score
from models.road_priority.regression import Penalty, predict_with
from models.road_priority.settings import PrioritySettings
from models.road_priority.task import Task

_WEIGHTS = ["alpha", "beta", "scale"]
_BAND_EDGES_M = (0, 50, 150, 300, 600, math.inf)


def sweep_weights(
    task: Task, settings: PrioritySettings, *, draws: int, progress: Progress = silent
) -> pd.DataFrame:
    """Score each weighting of the penalties, and each penalty alone, beside least squares."""
    weights = sorted({*settings.penalty_weights, (1.0, 0.0), (0.0, 1.0)})
    scales = sorted(set(settings.penalty_scales) - {0})
    candidates = [(0.0, 0.0, 0.0), *((*pair, scale) for scale in scales for pair in weights)]
    penalties = [Penalty(alpha * scale, beta * scale) for alpha, beta, scale in candidates]
    frames = []
    for draw in range(draws):
        training, is_test = task.hold_out(settings.test_share, seed=settings.seed + draw)
        predictions = predict_with(training, penalties)
        scores = pd.DataFrame([score(task.priority_kmh[is_test], kmh[is_test]) for kmh in predictions])
        scores["rar_gain"] = scores["rar"] - scores["rar"][0]
        frames.append(pd.DataFrame(candidates, columns=_WEIGHTS).join(scores.drop(columns="random_ap")))
        progress(draw + 1, draws)
    by_weights = pd.concat(frames).groupby(_WEIGHTS, sort=False)
    gain = by_weights["rar_gain"]
    return by_weights.mean().assign(rar_gain_min=gain.min(), rar_gain_max=gain.max()).reset_index()


def score_by_distance(task: Task, settings: PrioritySettings, *, progress: Progress = silent) -> pd.DataFrame:
    """Hide whole blocks, and score every model in bands of distance to the nearest label left."""
    blocks = task.blocks(settings.block_m)
    training, is_test = task.hold_out(settings.test_share, seed=settings.seed, together=blocks)
    test_band = np.digitize(training.nearest_label_m(), _BAND_EDGES_M) - 1
    needed = np.histogram(task.nearest_label_m()[~task.is_labelled], _BAND_EDGES_M)[0]
    rows = []
    for done, (name, model) in enumerate(PRIORITY_MODELS.items(), start=1):
        predicted_kmh = model(training, settings).priority_kmh
        for band, (from_m, to_m) in enumerate(pairwise(_BAND_EDGES_M)):
            inside = is_test & (test_band == band)
            if inside.sum() >= settings.min_area_segments:
                observed, predicted = task.priority_kmh[inside], predicted_kmh[inside]
                edges = (from_m, to_m if math.isfinite(to_m) else math.nan)
                bias_kmh, share = np.mean(predicted - observed), needed[band] / max(needed.sum(), 1)
                rows.append((name, *edges, *score(observed, predicted), bias_kmh, len(observed), share))
        progress(done, len(PRIORITY_MODELS))
    columns = ["model", "from_m", "to_m", *PriorityMetrics._fields]
    columns += ["bias_kmh", "test_segments", "predicted_share"]
    return pd.DataFrame(rows, columns=columns).drop(columns="random_ap")
