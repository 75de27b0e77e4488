"""`neighbour_boosting`: boosted trees that correct the linear model from junctions and nearby roads.

A training row must look like a road that needs a prediction. So its neighbours' labels are summed up
with its own road's hidden, once alone, once with its whole street and once with its whole block. The
trees thus learn how far to trust a label at each distance, and what to do without one.
"""

import math

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ems_features.arrays import Bools, Floats, Ints
from models.priority.linear_models import linear
from models.priority.settings import PrioritySettings
from models.priority.streets import NO_SEGMENT, Streets, Walk, trace_streets
from models.priority.task import Prediction, Task

_FOLDS = 5
# Training rows for each way of hiding, past which further folds are skipped to save time.
_ENOUGH_ROWS = 5000
_NEAREST = 12
# Added to distances before they become weights, so that no one label takes all the weight.
_SOFTENING_M = 30.0
_TREES = 60
_LEARNING_RATE = 0.13
_ROWS_PER_LEAF = 150


def neighbour_boosting(task: Task, settings: PrioritySettings) -> Prediction:
    """Predict from a road's own features, its junctions, and the labels along its street and around it."""
    from sklearn.ensemble import HistGradientBoostingRegressor
    from threadpoolctl import threadpool_limits

    streets = trace_streets(task.segments)
    linear_kmh = linear(task, settings).priority_kmh
    usual_kmh, is_one_way = task.segments["class_speed_kmh"], task.segments["opposite_segment_id"].isna()
    junctions = (streets.ahead.junctions, streets.behind.junctions)
    fixed = np.column_stack([task.feature_matrix, linear_kmh, usual_kmh, is_one_way, *junctions])

    def describe(known: Task) -> Floats:
        return np.column_stack([fixed[known.is_wanted], summarise_labels(known, streets, linear_kmh)])

    folds_used = math.ceil(_FOLDS * _ENOUGH_ROWS / task.is_labelled.sum())
    folds = [
        task.hide(roads)
        for together in (None, streets.street, task.blocks(settings.block_m))
        for roads in _split_roads(task, together, settings.seed)[:folds_used]
    ]
    rows = np.concatenate([describe(known) for known, _ in folds])
    excess_kmh = np.concatenate([(task.priority_kmh - linear_kmh)[is_hidden] for _, is_hidden in folds])
    varies = np.fmax.reduce(rows) > np.fmin.reduce(rows)
    trees = HistGradientBoostingRegressor(
        learning_rate=_LEARNING_RATE,
        max_iter=_TREES,
        max_leaf_nodes=int(np.clip(len(rows) // _ROWS_PER_LEAF, 4, 40)),
        min_samples_leaf=30,
        max_features=0.5,
        max_bins=63,
        early_stopping=False,  # its random split would put copies of one road on both sides
        random_state=settings.seed,
    )
    with threadpool_limits(1, user_api="openmp"):  # on a busy machine its threads mostly wait for each other
        trees.fit(rows[:, varies], excess_kmh)
        correction_kmh = trees.predict(describe(task)[:, varies])
    return Prediction(task.spread(linear_kmh[task.is_wanted] + correction_kmh), {})


def _split_roads(task: Task, together: Ints | None, seed: int) -> list[Ints]:
    return np.array_split(task.shuffle_roads(seed=seed, together=together), _FOLDS)


def summarise_labels(known: Task, streets: Streets, linear_kmh: Floats) -> Floats:
    """For each wanted segment: how far the known labels near it lie above the linear model, and how near."""
    wanted, excess_kmh = known.is_wanted, known.priority_kmh - linear_kmh
    middles_m, road_class = known.middles_m, pd.factorize(known.segments["road_class"])[0]
    same_class = np.full((wanted.sum(), 2), np.nan)
    for one in np.intersect1d(road_class[wanted], road_class[known.is_labelled]):
        sources, rows = known.is_labelled & (road_class == one), road_class[wanted] == one
        same_class[rows] = _around(middles_m[wanted][rows], middles_m[sources], excess_kmh[sources])
    any_class = _around(middles_m[wanted], middles_m[known.is_labelled], excess_kmh[known.is_labelled])
    both_ways = [streets.ahead, streets.behind]
    along = [_along(walks, wanted, excess_kmh) for walks in ([streets.ahead], [streets.behind], both_ways)]
    street_kmh = _along(both_ways, wanted, known.priority_kmh)[:, 0]
    return np.column_stack([same_class, any_class, *along, street_kmh - linear_kmh[wanted]])


def _around(places_m: Floats, sources_m: Floats, values: Floats) -> Floats:
    distance_m, source = KDTree(sources_m).query(places_m, k=range(1, min(_NEAREST, len(values)) + 1))
    return _weigh(values[source], np.asarray(distance_m), power=1)


def _along(walks: list[Walk], wanted: Bools, values: Floats) -> Floats:
    segment = np.hstack([walk.segment[wanted] for walk in walks])
    distance_m = np.hstack([walk.distance_m[wanted] for walk in walks])
    return _weigh(np.where(segment == NO_SEGMENT, np.nan, values[segment]), distance_m, power=2)


def _weigh(values: Floats, distance_m: Floats, *, power: int) -> Floats:
    """Return each row's mean by inverse distance, and its nearest value's distance; NaN without values."""
    distance_m = np.where(np.isnan(values), np.inf, distance_m)
    weights = 1 / (distance_m + _SOFTENING_M) ** power
    total = weights.sum(axis=1)
    mean = np.nansum(weights * values, axis=1) / np.where(total > 0, total, np.nan)
    return np.column_stack([mean, np.where(total > 0, distance_m.min(axis=1), np.nan)])
