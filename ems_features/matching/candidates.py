"""The hidden states of an observation: the nearest point of each arc around it, and how well it fits."""

import math

import numpy as np

from ems_features.arrays import Records
from ems_features.compiled import kernel, subkernel
from ems_features.matching.graph import ArcGraph, bucket_of, project_on_piece
from ems_features.matching.records import STATE, Record
from ems_features.matching.settings import Limits

MAX_CANDIDATES = 20

# Student's t in place of the normal: among tall buildings, errors of ten times the usual are no rarity.
_DEGREES_OF_FREEDOM = 6.0
_HEADING_MIN_SPEED_MPS = 3.0
_HEADING_CONCENTRATION = 4.0
_SPEEDING_RATIO = 1.5
# A reported heading or speed may be plain wrong, so neither can count for more than this.
_MAX_REPORT_COST = 3.0


@subkernel
def find_candidates(graph: ArcGraph, observation: Record, limits: Limits, out: Records) -> int:
    """Write states for both arcs of the nearest stretches to `out`, and return how many."""
    x, y = observation["x"], observation["y"]
    column, row = math.floor(x / graph.cell_m), math.floor(y / graph.cell_m)
    bucket = bucket_of(column, row, len(graph.bucket_starts) - 1)
    entry, end = graph.bucket_starts[bucket], graph.bucket_starts[bucket + 1]
    count = 0
    while entry < end:
        nearest = graph.pieces[graph.bucket_pieces[entry]]
        best_m, least = 0.0, math.inf
        while entry < end and graph.pieces[graph.bucket_pieces[entry]]["arc"] == nearest["arc"]:
            piece = graph.pieces[graph.bucket_pieces[entry]]
            offset_m, square = project_on_piece(piece, x, y, 0.0, math.inf)
            if square < least:
                nearest, best_m, least = piece, offset_m, square
            entry += 1
        if least > limits.search_radius_m**2:
            continue
        slot = count if count < MAX_CANDIDATES else _farthest(out)
        if slot == count or least < out[slot]["distance_m"] ** 2:
            _write_pair(graph.arcs, observation, nearest, best_m, least, limits, out[slot : slot + 2])
            count = max(count, slot + 2)
    return count


@kernel
def count_near(graph: ArcGraph, places: Records, limits: Limits) -> int:
    """Return how many observations have a road within the search radius."""
    states = np.empty(MAX_CANDIDATES, STATE)
    count = 0
    for place in places:
        count += find_candidates(graph, place, limits, states) > 0
    return count


@subkernel
def _farthest(states: Records) -> int:
    farthest = 0
    for slot in range(2, MAX_CANDIDATES, 2):
        if states[slot]["distance_m"] > states[farthest]["distance_m"]:
            farthest = slot
    return farthest


@subkernel
def _write_pair(
    arcs: Records,
    observation: Record,
    piece: Record,
    offset_m: float,
    square: float,
    limits: Limits,
    out: Records,
) -> None:
    misfit = (
        (_DEGREES_OF_FREEDOM + 1) / 2 * math.log(1 + square / _DEGREES_OF_FREEDOM / limits.gps_error_m**2)
    )
    for side in range(2):
        state, arc = out[side], arcs[piece["arc"] + side]
        along_m = min(offset_m, arc["length_m"])
        sign = 1 - 2 * side
        reports = _heading_cost(observation, sign * piece["east"], sign * piece["north"])
        reports += _speed_cost(observation, arc)
        state["arc"] = piece["arc"] + side
        state["offset_m"] = arc["length_m"] - along_m if side else along_m
        state["distance_m"] = math.sqrt(square)
        state["emission"] = observation["weight"] * (misfit + reports)
        state["cost"], state["previous"], state["starts_trip"] = math.inf, -1, False


@subkernel
def has_heading(observation: Record) -> bool:
    """Return whether a heading is usable: receivers report 0 for none, and noise when they barely move."""
    heading = observation["heading_rad"]
    return not (math.isnan(heading) or heading == 0 or observation["speed_mps"] < _HEADING_MIN_SPEED_MPS)


@subkernel
def _heading_cost(observation: Record, east: float, north: float) -> float:
    if not has_heading(observation):
        return 0.0
    heading = observation["heading_rad"]
    cosine = math.sin(heading) * east + math.cos(heading) * north
    return min(_HEADING_CONCENTRATION * (1 - cosine), _MAX_REPORT_COST)


@subkernel
def _speed_cost(observation: Record, arc: Record) -> float:
    """Motorway speed speaks against the side road. Low speed says nothing: any road can be jammed."""
    excess = observation["speed_mps"] / arc["speed_mps"] - _SPEEDING_RATIO
    return float(min(2 * excess, _MAX_REPORT_COST)) if excess > 0 else 0.0
