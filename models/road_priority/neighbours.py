"""`neighbour_boosting`: boosted trees that correct the linear model from junctions and nearby roads.

A training row must look like a road that needs a prediction. So its neighbours' labels are summed up
with its own road's hidden, once alone, once with its whole street and once with its whole block. The
trees thus learn how far to trust a label at each distance, and what to do without one.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ems_features.arrays import Bools, Floats, Ints
from ems_features.road_features import count_arms
from models.road_priority.regression import linear
from models.road_priority.settings import PrioritySettings
from models.road_priority.task import Prediction, Task

NO_SEGMENT = -1
_MAX_TURN_DEG = 35
_WALK_SEGMENTS = 12
_FOLDS = 5
# Training rows for each way of hiding, past which further folds are skipped to save time.
_ENOUGH_ROWS = 5000
_NEAREST = 12
# Added to distances before they become weights, so that no one label takes all the weight.
_SOFTENING_M = 30.0
_TREES = 60
_LEARNING_RATE = 0.13
_ROWS_PER_LEAF = 150


class Walk(NamedTuple):
    """A row per segment, and a column per step straight on from it in one direction."""

    segment: Ints
    """NO_SEGMENT once the street has ended."""
    distance_m: Floats
    """From the middle of the row's segment to the middle of this one."""
    junctions: Floats
    """Features of the junctions in that direction, a column each."""


class StreetGraph(NamedTuple):
    """The road graph as seen from each segment."""

    ahead: Walk
    behind: Walk
    street: Ints
    """Equal for the segments of one class that continue each other, in either direction."""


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
        return np.column_stack([fixed[known.is_wanted], _summarise_labels(known, streets, linear_kmh)])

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


def trace_streets(segments: pd.DataFrame) -> StreetGraph:
    """Follow every segment straight on, forwards and backwards. No labels are used."""
    columns = ["segment_id", "from_node", "to_node", "start_heading_deg", "end_heading_deg"]
    ends = pd.DataFrame(segments[columns])
    turns = ends.merge(ends, left_on="to_node", right_on="from_node", suffixes=("", "_next"))
    turns["turn_deg"] = ((turns["start_heading_deg_next"] - turns["end_heading_deg"] + 180) % 360 - 180).abs()
    straight = turns[turns["turn_deg"] <= _MAX_TURN_DEG].sort_values("turn_deg", kind="stable")
    following = _straightest(straight, "segment_id", "segment_id_next", len(segments))
    preceding = _straightest(straight, "segment_id_next", "segment_id", len(segments))
    return StreetGraph(
        _walk(segments, following, "to_node"),
        _walk(segments, preceding, "from_node"),
        _number_streets(segments, following),
    )


def _straightest(turns: pd.DataFrame, source: str, target: str, count: int) -> Ints:
    best = turns.drop_duplicates(source)
    step = np.full(count, NO_SEGMENT)
    step[best[source].to_numpy()] = best[target].to_numpy()
    return step


def _walk(segments: pd.DataFrame, step: Ints, node_column: str) -> Walk:
    path = [np.arange(len(segments))]
    for _ in range(_WALK_SEGMENTS):
        path.append(np.where(path[-1] == NO_SEGMENT, NO_SEGMENT, step[path[-1]]))
    segment = np.column_stack(path)
    exists = segment != NO_SEGMENT
    length_m = segments["length_m"].to_numpy()[segment] * exists
    to_end_m = length_m.cumsum(axis=1) - length_m[:, :1] / 2

    arms = count_arms(segments)[segments[node_column].to_numpy()]
    usual_kmh = segments["class_speed_kmh"].to_numpy()
    crossing_kmh = _fastest_crossing_kmh(segments, step, node_column)

    def clear_run_m(is_obstacle: Bools) -> Floats:
        return np.asarray(np.where(is_obstacle & exists, to_end_m, to_end_m[:, -1:]).min(axis=1))

    junctions = [
        arms,
        crossing_kmh,
        np.where(exists[:, 1], usual_kmh[segment[:, 1]], 0),
        to_end_m[:, -1],
        clear_run_m(arms[segment] >= 3),
        clear_run_m(arms[segment] >= 4),
        clear_run_m(crossing_kmh[segment] >= usual_kmh[:, None]),  # where it may have to give way
    ]
    return Walk(segment[:, 1:], (to_end_m - length_m / 2)[:, 1:], np.column_stack(junctions))


def _fastest_crossing_kmh(segments: pd.DataFrame, step: Ints, node_column: str) -> Floats:
    """Return the usual speed of the fastest other street at that end of each segment, or 0."""
    own = segments["segment_id"].to_numpy()
    stretch = np.minimum(own, segments["opposite_segment_id"].fillna(len(own)).to_numpy(dtype=np.int64))
    arms = pd.DataFrame(
        {
            "node": np.concatenate([segments["from_node"], segments["to_node"]]),
            "arm": np.tile(stretch, 2),
            "usual_kmh": np.tile(segments["class_speed_kmh"], 2),
        }
    ).drop_duplicates(["node", "arm"])
    met = pd.DataFrame({"node": segments[node_column].to_numpy(), "segment": own}).merge(arms)
    segment, arm = met["segment"].to_numpy(), met["arm"].to_numpy()
    onward = np.where(step == NO_SEGMENT, NO_SEGMENT, stretch[step])
    crosses = (arm != stretch[segment]) & (arm != onward[segment])
    fastest_kmh = np.zeros(len(own))
    np.maximum.at(fastest_kmh, segment[crosses], met["usual_kmh"].to_numpy()[crosses])
    return fastest_kmh


def _number_streets(segments: pd.DataFrame, following: Ints) -> Ints:
    own, road_class = np.arange(len(segments)), pd.factorize(segments["road_class"])[0]
    onward = np.where((following != NO_SEGMENT) & (road_class[following] == road_class), following, own)
    opposite = segments["opposite_segment_id"].fillna(segments["segment_id"]).to_numpy(dtype=np.int64)
    pairs = (np.tile(own, 2), np.concatenate([onward, opposite]))
    links = coo_array((np.ones(2 * len(own)), pairs), shape=(len(own), len(own)))
    return np.asarray(connected_components(links, directed=False)[1])


def _summarise_labels(known: Task, streets: StreetGraph, linear_kmh: Floats) -> Floats:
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
