"""The geometric matcher of the OpRe-RRS paper, as a baseline: each observation's road is chosen on its own.

The nearest road comes first, and is then weighed against the others around by orientation, proximity and
intersection. The paper gives no formulas or weights; here each of the three is at most 1, and they are added.
"""

import math

import numpy as np

from ems_features.arrays import Records
from ems_features.compiled import kernel, subkernel
from ems_features.matching.candidates import MAX_CANDIDATES, find_candidates, has_heading
from ems_features.matching.graph import ArcGraph
from ems_features.matching.records import STATE, FixOutcome, Record
from ems_features.matching.search import Query, SearchBuffers, search
from ems_features.matching.settings import Limits
from ems_features.matching.viterbi import mean_detour_m


@kernel
def match_geometrically(
    graph: ArcGraph, buffers: SearchBuffers, observations: Records, limits: Limits
) -> None:
    """Fill in the outcome and place of each observation, and restart the trip where no route joins two."""
    states, ends = np.empty(MAX_CANDIDATES, STATE), np.zeros(2, STATE)
    previous = -1
    for index in range(len(observations)):
        here = observations[index]
        if here["starts_trip"]:
            previous = -1
        count = find_candidates(graph, here, limits, states)
        if count == 0:
            here["outcome"] = FixOutcome.OFF_MAP.value
            continue
        is_last = index + 1 == len(observations) or observations[index + 1]["starts_trip"]
        before = observations[index if here["starts_trip"] else index - 1]
        after = observations[index if is_last else index + 1]
        ends[0] = ends[1]
        ends[1] = states[_best(graph, states[:count], before, here, after, limits)]
        here["outcome"], here["arc"] = FixOutcome.MATCHED.value, ends[1]["arc"]
        here["offset_m"] = ends[1]["offset_m"]
        if previous >= 0 and not _is_reachable(graph, buffers, observations[previous], here, ends, limits):
            here["starts_trip"] = True
        previous = index


@subkernel
def _best(
    graph: ArcGraph, states: Records, before: Record, here: Record, after: Record, limits: Limits
) -> int:
    """The state, in a legal direction, with the highest sum of orientation, proximity and intersection."""
    nearest_m = math.inf
    for state in states:
        nearest_m = min(nearest_m, state["distance_m"])
    if has_heading(here):
        course_rad = here["heading_rad"]
    else:
        course_rad = math.atan2(after["x"] - before["x"], after["y"] - before["y"])
    has_course = has_heading(here) or after["x"] != before["x"] or after["y"] != before["y"]

    best, highest = 0, -math.inf
    for index in range(len(states)):
        state = states[index]
        if graph.arcs[state["arc"]]["is_wrong_way"]:
            continue
        east, north = _direction(graph, state["arc"], state["offset_m"])
        orientation = math.sin(course_rad) * east + math.cos(course_rad) * north if has_course else 0.0
        proximity = (nearest_m + limits.gps_error_m) / (state["distance_m"] + limits.gps_error_m)
        # A trace weaves across the road that it follows, but cuts side streets squarely.
        intersection = max(orientation, 0.0) if _crosses(graph, state["arc"], before, here) else 0.0
        if orientation + proximity + intersection > highest:
            best, highest = index, orientation + proximity + intersection
    return best


@subkernel
def _direction(graph: ArcGraph, arc: int, offset_m: float) -> tuple[float, float]:
    """The unit vector, east and north, of travel at a place on an arc."""
    road = graph.arcs[arc]
    drawn_m = road["length_m"] - offset_m if arc & 1 else offset_m
    index = road["first_piece"]
    while index + 1 < road["end_piece"] and graph.pieces[index + 1]["offset_m"] <= drawn_m:
        index += 1
    sign = -1.0 if arc & 1 else 1.0
    return sign * graph.pieces[index]["east"], sign * graph.pieces[index]["north"]


@subkernel
def _crosses(graph: ArcGraph, arc: int, start: Record, end: Record) -> bool:
    """Whether the straight line between two observations crosses an arc."""
    for piece in graph.pieces[graph.arcs[arc]["first_piece"] : graph.arcs[arc]["end_piece"]]:
        x0, y0 = start["x"] - piece["x"], start["y"] - piece["y"]
        x1, y1 = end["x"] - piece["x"], end["y"] - piece["y"]
        left0_m, left1_m = y0 * piece["east"] - x0 * piece["north"], y1 * piece["east"] - x1 * piece["north"]
        if left0_m * left1_m < 0:
            share = left0_m / (left0_m - left1_m)
            along_m = (x0 + share * (x1 - x0)) * piece["east"] + (y0 + share * (y1 - y0)) * piece["north"]
            if 0 <= along_m <= piece["length_m"]:
                return True
    return False


@subkernel
def _is_reachable(
    graph: ArcGraph, buffers: SearchBuffers, before: Record, after: Record, ends: Records, limits: Limits
) -> bool:
    """Whether a vehicle can drive from the first of `ends` to the second between the two observations."""
    elapsed_s = after["time_s"] - before["until_s"]
    if elapsed_s > limits.max_gap_s:
        return False
    ends[0]["cost"] = ends[1]["emission"] = 0.0
    reach_m = limits.max_speed_mps * elapsed_s + 2 * limits.search_radius_m
    detour_m = mean_detour_m(elapsed_s)
    query = Query(after["x"], after["y"], 0.0, detour_m, 0.0, math.inf, reach_m, limits.gps_error_m, 0.0)
    search(graph, buffers, ends[:1], ends[1:], query)
    return bool(buffers.arrivals[0]["cost_m"] < math.inf)
