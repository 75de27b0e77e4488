"""The cheapest routes from one observation's states to the next one's, in a single A* search.

Route costs add up, so a search that starts from all the earlier states at once, each at its cost so far,
finds every later state's best predecessor. It heads for the later observation and stops as soon as no state
there can still come within the beam of the best. Costs here are in metres of detour.
"""

import math
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Records
from ems_features.matching.candidates import MAX_CANDIDATES
from ems_features.matching.graph import SHARPEST_TURN_M, ArcGraph
from ems_features.matching.inner import NONE, inner_kernel
from ems_features.matching.records import Record

NO_ARC = NONE

# This near the observation, doubling back may be the only way to face the right direction.
_APPROACH_M = 120.0
# Ambulances do exceed a road's usual speed, so a metre of too slow a road costs no more than this.
_MAX_TOO_SLOW_COST_PER_M = 1.5

# The best way found to the end of an arc, or to a target on it.
_LABEL = np.dtype(
    [
        ("cost_m", "f8"),
        ("driven_m", "f4"),
        ("source", "i4"),
        ("parent", "i4"),  # the arc before, or NO_ARC on the arc that the route starts on
        ("search", "i4"),  # the label holds only if this is the current search
        ("target", "i4"),  # the target on this arc, or -1
        ("is_settled", "?"),
    ],
    align=True,
)
_VISIT = np.dtype([("cost_m", "f4"), ("search", "i4")], align=True)
_ENTRY = np.dtype([("key", "f4"), ("arc", "i4")], align=True)
_STATUS = np.dtype([("search", "i4"), ("queued", "i4"), ("best_m", "f8"), ("horizon_m", "f8")])


class Scratch(NamedTuple):
    """One thread's working memory. After a search, `arrivals` has a label for each target."""

    labels: Records
    visits: Records  # the cheapest to each junction
    heap: Records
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


def new_scratch(graph: ArcGraph) -> Scratch:
    labels = np.zeros(len(graph.arcs), _LABEL)
    labels["target"] = -1
    heap = np.empty(len(graph.turns) + 2 * MAX_CANDIDATES, _ENTRY)
    visits = np.zeros(graph.arcs["end_node"].max() + 1, _VISIT)
    return Scratch(labels, visits, heap, np.zeros(MAX_CANDIDATES, _LABEL), np.zeros(1, _STATUS))


@inner_kernel
def search(graph: ArcGraph, scratch: Scratch, sources: Records, targets: Records, query: Query) -> None:
    """Fill `scratch.arrivals`; a target that was not reached has an infinite cost."""
    status = scratch.status[0]
    status["search"] += 1
    status["queued"], status["best_m"] = 0, math.inf
    for index in range(len(targets)):
        scratch.labels[targets[index]["arc"]]["target"] = index
        scratch.arrivals[index]["cost_m"] = math.inf
    _update_horizon(scratch, targets, query)

    for index in range(len(sources)):
        source = sources[index]
        cost, offset_m = source["cost"] - query.base_cost, source["offset_m"]
        for turns_round in range(2):
            arc = source["arc"] ^ turns_round
            if turns_round:
                cost += graph.u_turn_cost + graph.arcs[arc]["entry_cost"]
                offset_m = graph.arcs[arc]["length_m"] - offset_m
            _set_out(graph, scratch, targets, query, index, arc, offset_m, cost * query.m_per_cost)
    _explore(graph, scratch, targets, query)

    for index in range(len(targets)):
        scratch.labels[targets[index]["arc"]]["target"] = -1


@inner_kernel
def _set_out(
    graph: ArcGraph,
    scratch: Scratch,
    targets: Records,
    query: Query,
    source: int,
    arc: int,
    offset_m: float,
    cost_m: float,
) -> None:
    """Start a route part of the way along an arc."""
    road, label = graph.arcs[arc], scratch.labels[arc]
    if label["target"] >= 0:
        ahead_m = targets[label["target"]]["offset_m"] - offset_m
        # A target a little behind is noise on a vehicle that has not moved.
        slip_m = (ahead_m / query.gps_error_m) ** 2 / 2 * query.m_per_cost
        if ahead_m <= query.max_driven_m:
            total_m = cost_m + (ahead_m * _cost_per_m(road, query) if ahead_m >= 0 else slip_m)
            _arrive(scratch, targets, query, label["target"], total_m, source, NO_ARC)
    rest_m = road["length_m"] - offset_m
    cost_m += rest_m * _cost_per_m(road, query)
    status = scratch.status[0]
    if _improves(label, status, cost_m):
        _label(label, status, cost_m, rest_m, source, NO_ARC)
        _push(scratch.heap, status, cost_m + _remaining_m(road, query), arc)


@inner_kernel
def _explore(graph: ArcGraph, scratch: Scratch, targets: Records, query: Query) -> None:
    status, labels, heap = scratch.status[0], scratch.labels, scratch.heap
    while status["queued"] > 0 and heap[0]["key"] <= status["horizon_m"]:
        arc = _pop(heap, status)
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
                    _arrive(scratch, targets, query, label["target"], total_m, here["source"], arc)
            cost_m = entry_m + road["length_m"] * _cost_per_m(road, query)
            remaining_m = _remaining_m(road, query)
            key = cost_m + remaining_m
            if key > status["horizon_m"]:
                continue
            is_late = _visit(scratch.visits[road["end_node"]], status, cost_m) > SHARPEST_TURN_M
            if is_late and remaining_m > _APPROACH_M and not road["is_wrong_way"]:
                continue  # the earlier visitor does better on every road but the one it came by
            if _improves(label, status, cost_m):
                _label(label, status, cost_m, here["driven_m"] + road["length_m"], here["source"], arc)
                _push(heap, status, key, turn["arc"])


@inner_kernel
def _cost_per_m(road: Record, query: Query) -> float:
    """A road too slow for the vehicle's pace counts as the distance it would have covered in that time."""
    return float(max(road["cost_per_m"], min(query.pace_mps / road["speed_mps"], _MAX_TOO_SLOW_COST_PER_M)))


@inner_kernel
def _remaining_m(road: Record, query: Query) -> float:
    return math.sqrt((road["end_x"] - query.x) ** 2 + (road["end_y"] - query.y) ** 2)


@inner_kernel
def _visit(cheapest: Record, status: Record, cost_m: float) -> float:
    """Note a visit to a junction, and return how much dearer it is than the cheapest."""
    if cheapest["search"] != status["search"] or cost_m < cheapest["cost_m"]:
        cheapest["search"], cheapest["cost_m"] = status["search"], cost_m
    return float(cost_m - cheapest["cost_m"])


@inner_kernel
def _improves(label: Record, status: Record, cost_m: float) -> bool:
    return bool(label["search"] != status["search"] or (cost_m < label["cost_m"] and not label["is_settled"]))


@inner_kernel
def _label(label: Record, status: Record, cost_m: float, driven_m: float, source: int, parent: int) -> None:
    label["cost_m"], label["driven_m"] = cost_m, driven_m
    label["source"], label["parent"] = source, parent
    label["search"], label["is_settled"] = status["search"], False


@inner_kernel
def _arrive(
    scratch: Scratch, targets: Records, query: Query, target: int, cost_m: float, source: int, parent: int
) -> None:
    arrival, status = scratch.arrivals[target], scratch.status[0]
    total_m = cost_m + targets[target]["emission"] * query.m_per_cost
    if cost_m < arrival["cost_m"] and total_m <= min(query.max_cost_m, status["best_m"] + query.beam_m):
        arrival["cost_m"], arrival["source"], arrival["parent"] = cost_m, source, parent
        status["best_m"] = min(status["best_m"], total_m)
        _update_horizon(scratch, targets, query)


@inner_kernel
def _update_horizon(scratch: Scratch, targets: Records, query: Query) -> None:
    """Find the largest key that can still improve a target: a route costs at least its key less the
    target's distance from the observation."""
    status = scratch.status[0]
    ceiling_m = min(query.max_cost_m, status["best_m"] + query.beam_m)
    horizon_m = -math.inf
    for index in range(len(targets)):
        target = targets[index]
        useful_m = min(scratch.arrivals[index]["cost_m"], ceiling_m - target["emission"] * query.m_per_cost)
        horizon_m = max(horizon_m, useful_m + target["distance_m"])
    status["horizon_m"] = horizon_m


@inner_kernel
def _push(heap: Records, status: Record, key: float, arc: int) -> None:
    slot = status["queued"]
    status["queued"] += 1
    while slot > 0 and heap[(slot - 1) >> 1]["key"] > key:
        heap[slot] = heap[(slot - 1) >> 1]
        slot = (slot - 1) >> 1
    heap[slot]["key"], heap[slot]["arc"] = key, arc


@inner_kernel
def _pop(heap: Records, status: Record) -> int:
    arc: int = heap[0]["arc"]
    status["queued"] -= 1
    size = status["queued"]
    slot, child = 0, 1
    while child < size:
        child += heap[child + 1]["key"] < heap[child]["key"]
        if heap[child]["key"] >= heap[size]["key"]:
            break
        heap[slot] = heap[child]
        slot, child = child, 2 * child + 1
    heap[slot] = heap[size]
    return arc
