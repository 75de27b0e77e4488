"""The cheapest routes from one observation's states to the next one's, in a single A* search.

Route costs add up, so a search that starts from all the earlier states at once, each at its cost so far,
finds every later state's best predecessor. It heads for the later observation and stops as soon as no state
there can still come within the beam of the best. Costs here are in metres of detour.
"""

import math
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints, Records, record_dtype
from ems_features.compiled import subkernel
from ems_features.containers import heap_pop, heap_push
from ems_features.matching.candidates import MAX_CANDIDATES
from ems_features.matching.graph import SHARPEST_TURN_M, ArcGraph
from ems_features.matching.records import Record

NO_ARC = -1

# This near the observation, doubling back may be the only way to face the right direction.
_APPROACH_M = 120.0
# Ambulances do exceed a road's usual speed, so a metre of too slow a road costs no more than this.
_MAX_TOO_SLOW_COST_PER_M = 1.5

# The best way found to the end of an arc, or to a target on it.
_LABEL = record_dtype(
    cost_m=np.float64,
    driven_m=np.float32,
    source=np.int32,
    parent=np.int32,  # the arc before, or NO_ARC on the arc that the route starts on
    search=np.int32,  # the label holds only if this is the current search
    target=np.int32,  # the target on this arc, or -1
    is_settled=np.bool_,
)
_VISIT = record_dtype(cost_m=np.float32, search=np.int32)
_STATUS = record_dtype(search=np.int32, queued=np.int32, best_m=np.float64, horizon_m=np.float64)


class SearchBuffers(NamedTuple):
    """One thread's working memory. After a search, `arrivals` has a label for each target."""

    labels: Records
    visits: Records  # the cheapest to each junction
    heap_keys: Floats
    heap_arcs: Ints
    arrivals: Records
    status: Record


class Query(NamedTuple):
    """What a search looks for."""

    x: float
    y: float
    base_cost: float  # the states' cost that counts as zero metres
    m_per_cost: float
    beam_m: float
    max_cost_m: float  # of a target, emission included
    max_driven_m: float
    gps_error_m: float
    pace_mps: float  # roads slower than this cost extra


def new_buffers(graph: ArcGraph) -> SearchBuffers:
    """Allocate the working memory for searches over a graph. Each thread needs its own."""
    labels = np.zeros(len(graph.arcs), _LABEL)
    labels["target"] = -1
    pushes = len(graph.turns) + 2 * MAX_CANDIDATES
    heap = np.empty(pushes, np.float32), np.empty(pushes, np.int32)
    visits = np.zeros(graph.arcs["end_node"].max() + 1, _VISIT)
    return SearchBuffers(labels, visits, *heap, np.zeros(MAX_CANDIDATES, _LABEL), np.zeros(1, _STATUS))


@subkernel
def search(graph: ArcGraph, buffers: SearchBuffers, sources: Records, targets: Records, query: Query) -> None:
    """Fill `buffers.arrivals`; a target that was not reached has an infinite cost."""
    status = buffers.status[0]
    status["search"] += 1
    status["queued"], status["best_m"] = 0, math.inf
    for index in range(len(targets)):
        buffers.labels[targets[index]["arc"]]["target"] = index
        buffers.arrivals[index]["cost_m"] = math.inf
    _update_horizon(buffers, targets, query)

    for index in range(len(sources)):
        source = sources[index]
        cost, offset_m = source["cost"] - query.base_cost, source["offset_m"]
        for turns_round in range(2):
            arc = source["arc"] ^ turns_round
            if turns_round:
                cost += graph.u_turn_cost + graph.arcs[arc]["entry_cost"]
                offset_m = graph.arcs[arc]["length_m"] - offset_m
            _set_out(graph, buffers, targets, query, index, arc, offset_m, cost * query.m_per_cost)
    _explore(graph, buffers, targets, query)

    for index in range(len(targets)):
        buffers.labels[targets[index]["arc"]]["target"] = -1


@subkernel
def _set_out(
    graph: ArcGraph,
    buffers: SearchBuffers,
    targets: Records,
    query: Query,
    source: int,
    arc: int,
    offset_m: float,
    cost_m: float,
) -> None:
    """Start a route part of the way along an arc."""
    road, label = graph.arcs[arc], buffers.labels[arc]
    if label["target"] >= 0:
        ahead_m = targets[label["target"]]["offset_m"] - offset_m
        # A target a little behind is noise on a vehicle that has not moved.
        slip_m = (ahead_m / query.gps_error_m) ** 2 / 2 * query.m_per_cost
        if ahead_m <= query.max_driven_m:
            total_m = cost_m + (ahead_m * _cost_per_m(road, query) if ahead_m >= 0 else slip_m)
            _arrive(buffers, targets, query, label["target"], total_m, source, NO_ARC)
    rest_m = road["length_m"] - offset_m
    cost_m += rest_m * _cost_per_m(road, query)
    status = buffers.status[0]
    if _improves(label, status, cost_m):
        _label(label, status, cost_m, rest_m, source, NO_ARC)
        _push(buffers, cost_m + _remaining_m(road, query), arc)


@subkernel
def _explore(graph: ArcGraph, buffers: SearchBuffers, targets: Records, query: Query) -> None:
    status, labels = buffers.status[0], buffers.labels
    while status["queued"] > 0 and buffers.heap_keys[0] <= status["horizon_m"]:
        arc = buffers.heap_arcs[0]
        status["queued"] = heap_pop(buffers.heap_keys, buffers.heap_arcs, status["queued"])
        here = labels[arc]
        if here["is_settled"] or here["driven_m"] > query.max_driven_m:
            continue
        here["is_settled"] = True
        for index in range(graph.arcs[arc]["first_turn"], graph.arcs[arc]["end_turn"]):
            turn = graph.turns[index]
            road, label = graph.arcs[turn["arc"]], labels[turn["arc"]]
            entry_m = here["cost_m"] + turn["cost_m"] + turn["cost"] * query.m_per_cost
            if label["target"] >= 0:
                offset_m = targets[label["target"]]["offset_m"]
                if here["driven_m"] + offset_m <= query.max_driven_m:
                    total_m = entry_m + offset_m * _cost_per_m(road, query)
                    _arrive(buffers, targets, query, label["target"], total_m, here["source"], arc)
            cost_m = entry_m + road["length_m"] * _cost_per_m(road, query)
            remaining_m = _remaining_m(road, query)
            key = cost_m + remaining_m
            if key > status["horizon_m"]:
                continue
            is_late = _visit(buffers.visits[road["end_node"]], status, cost_m) > SHARPEST_TURN_M
            if is_late and remaining_m > _APPROACH_M and not road["is_wrong_way"]:
                continue  # the earlier visitor does better on every road but the one it came by
            if _improves(label, status, cost_m):
                _label(label, status, cost_m, here["driven_m"] + road["length_m"], here["source"], arc)
                _push(buffers, key, turn["arc"])


@subkernel
def _cost_per_m(road: Record, query: Query) -> float:
    """A road too slow for the vehicle's pace counts as the distance it would have covered in that time."""
    return float(max(road["cost_per_m"], min(query.pace_mps / road["speed_mps"], _MAX_TOO_SLOW_COST_PER_M)))


@subkernel
def _remaining_m(road: Record, query: Query) -> float:
    return math.sqrt((road["end_x"] - query.x) ** 2 + (road["end_y"] - query.y) ** 2)


@subkernel
def _visit(cheapest: Record, status: Record, cost_m: float) -> float:
    """Note a visit to a junction, and return how much dearer it is than the cheapest."""
    if cheapest["search"] != status["search"] or cost_m < cheapest["cost_m"]:
        cheapest["search"], cheapest["cost_m"] = status["search"], cost_m
    return float(cost_m - cheapest["cost_m"])


@subkernel
def _improves(label: Record, status: Record, cost_m: float) -> bool:
    return bool(label["search"] != status["search"] or (cost_m < label["cost_m"] and not label["is_settled"]))


@subkernel
def _label(label: Record, status: Record, cost_m: float, driven_m: float, source: int, parent: int) -> None:
    label["cost_m"], label["driven_m"] = cost_m, driven_m
    label["source"], label["parent"] = source, parent
    label["search"], label["is_settled"] = status["search"], False


@subkernel
def _arrive(
    buffers: SearchBuffers,
    targets: Records,
    query: Query,
    target: int,
    cost_m: float,
    source: int,
    parent: int,
) -> None:
    arrival, status = buffers.arrivals[target], buffers.status[0]
    total_m = cost_m + targets[target]["emission"] * query.m_per_cost
    if cost_m < arrival["cost_m"] and total_m <= min(query.max_cost_m, status["best_m"] + query.beam_m):
        arrival["cost_m"], arrival["source"], arrival["parent"] = cost_m, source, parent
        status["best_m"] = min(status["best_m"], total_m)
        _update_horizon(buffers, targets, query)


@subkernel
def _update_horizon(buffers: SearchBuffers, targets: Records, query: Query) -> None:
    """Set the largest heap key that can still improve a target.

    A route costs at least its key less the target's distance from the observation.
    """
    status = buffers.status[0]
    ceiling_m = min(query.max_cost_m, status["best_m"] + query.beam_m)
    horizon_m = -math.inf
    for index in range(len(targets)):
        target = targets[index]
        useful_m = min(buffers.arrivals[index]["cost_m"], ceiling_m - target["emission"] * query.m_per_cost)
        horizon_m = max(horizon_m, useful_m + target["distance_m"])
    status["horizon_m"] = horizon_m


@subkernel
def _push(buffers: SearchBuffers, key: float, arc: int) -> None:
    status = buffers.status[0]
    status["queued"] = heap_push(buffers.heap_keys, buffers.heap_arcs, status["queued"], key, arc)
