"""From decoded observations to the legs of each trip, with every fix placed on them and every leg timed."""

import math

import numpy as np

from ems_features.arrays import Records
from ems_features.compiled import kernel, subkernel
from ems_features.containers import doubled
from ems_features.matching.graph import ArcGraph, project_on_arc
from ems_features.matching.records import LEG, STATE, FixOutcome, Record
from ems_features.matching.search import NO_ARC, Query, SearchBuffers, search
from ems_features.matching.settings import Limits
from ems_features.matching.viterbi import mean_detour_m

_SHORTEST_LEG_M = 0.05


@kernel
def trace_legs(
    graph: ArcGraph, buffers: SearchBuffers, fixes: Records, observations: Records, limits: Limits
) -> Records:
    """Join decoded observations by routes, fill in the results of the fixes, and return the legs driven."""
    legs = np.empty(len(graph.arcs) + 2, LEG)
    ends = np.zeros(2, STATE)
    count = first_leg = first = 0
    previous = -1
    for index in range(len(observations)):
        here = observations[index]
        fixes[here["first"]]["starts_trip"] = here["starts_trip"]
        for fix in fixes[here["first"] : here["end"]]:
            fix["outcome"] = here["outcome"]
        if here["outcome"] == FixOutcome.MATCHED:
            if count + len(graph.arcs) + 2 > len(legs):
                legs = doubled(legs)
            if previous < 0:
                _begin_leg(legs[count], here["arc"], here["offset_m"], here["offset_m"], 0.0)
                count += 1
            else:
                before, last = observations[previous], count - 1
                count += _extend(graph, buffers, before, here, ends, legs[last:], limits)
                if not before["is_stop"]:
                    _place_between(graph, fixes[before["first"] : before["end"]], legs[last:count])
            for fix in fixes[here["first"] : here["end"]]:
                _place(graph, fix, legs[count - 1], legs[count - 1]["to_m"])
            previous = index
        if index + 1 == len(observations) or observations[index + 1]["starts_trip"]:
            count = first_leg + _time_legs(graph, fixes, first, here["end"], legs[first_leg:count])
            first_leg, first, previous = count, here["end"], -1
    return legs[:count]


@subkernel
def _begin_leg(leg: Record, arc: int, from_m: float, to_m: float, progress_s: float) -> None:
    leg["arc"], leg["from_m"], leg["to_m"], leg["progress_s"] = arc, from_m, to_m, progress_s


@subkernel
def _progress_s(graph: ArcGraph, leg: Record, offset_m: float) -> float:
    return float(leg["progress_s"] + (offset_m - leg["from_m"]) / graph.arcs[leg["arc"]]["speed_mps"])


@subkernel
def _extend(
    graph: ArcGraph,
    buffers: SearchBuffers,
    before: Record,
    after: Record,
    ends: Records,
    legs: Records,
    limits: Limits,
) -> int:
    """Continue `legs[0]` from one observation to the next, and return the number of legs added.

    Searching again for the one route that won is cheaper than having kept the routes of all states.
    """
    ends[0]["arc"], ends[0]["offset_m"] = before["arc"], before["offset_m"]
    ends[1]["arc"], ends[1]["offset_m"] = after["arc"], after["offset_m"]
    ends[1]["distance_m"] = project_on_arc(
        graph, after["arc"], after["x"], after["y"], after["offset_m"], after["offset_m"]
    )[1]
    detour_m = mean_detour_m(after["time_s"] - before["until_s"])
    query = Query(
        after["x"], after["y"], 0.0, detour_m, 0.0, math.inf, math.inf, limits.gps_error_m, after["pace_mps"]
    )
    search(graph, buffers, ends[:1], ends[1:], query)

    added, first_arc, parent = 0, after["arc"], buffers.arrivals[0]["parent"]
    while parent != NO_ARC:
        added, first_arc, parent = added + 1, parent, buffers.labels[parent]["parent"]
    turns_round = first_arc != before["arc"]
    added += turns_round

    arc, parent = after["arc"], buffers.arrivals[0]["parent"]
    for index in range(added, 0, -1):
        _begin_leg(legs[index], arc, 0.0, graph.arcs[arc]["length_m"], 0.0)
        if parent != NO_ARC:
            arc, parent = parent, buffers.labels[parent]["parent"]
    if turns_round:
        legs[1]["from_m"] = legs[1]["to_m"] - legs[0]["to_m"]
    elif added:
        legs[0]["to_m"] = graph.arcs[before["arc"]]["length_m"]
    legs[added]["to_m"] = max(after["offset_m"], legs[added]["from_m"] if added else legs[0]["to_m"])
    for index in range(added):
        legs[index + 1]["progress_s"] = _progress_s(graph, legs[index], legs[index]["to_m"])
    return int(added)


@subkernel
def _place(graph: ArcGraph, fix: Record, leg: Record, offset_m: float) -> None:
    fix["arc"], fix["offset_m"] = leg["arc"], offset_m
    fix["progress_s"] = _progress_s(graph, leg, offset_m)
    length_m = graph.arcs[leg["arc"]]["length_m"]
    fix["distance_m"] = project_on_arc(graph, leg["arc"], fix["x"], fix["y"], 0.0, length_m)[1]


@subkernel
def _place_between(graph: ArcGraph, fixes: Records, legs: Records) -> None:
    """Put the fixes after the first on the nearest point of the legs, never behind the fix before."""
    reached = 0
    for index in range(1, len(fixes)):
        fix, start = fixes[index], reached
        best_m, least_m = 0.0, math.inf
        for ahead in range(start, len(legs)):
            leg = legs[ahead]
            from_m = fixes[index - 1]["offset_m"] if ahead == start else leg["from_m"]
            offset_m, distance_m = project_on_arc(graph, leg["arc"], fix["x"], fix["y"], from_m, leg["to_m"])
            if distance_m < least_m - _SHORTEST_LEG_M:
                reached, best_m, least_m = ahead, offset_m, distance_m
        _place(graph, fix, legs[reached], best_m)


@subkernel
def _time_legs(graph: ArcGraph, fixes: Records, first: int, end: int, legs: Records) -> int:
    """Time a trip's legs, move those of any length to the front, and return their number.

    The time between two fixes is shared in proportion to expected time. A wait at a junction falls to the leg
    that leads to it. Standing before the first move or after the last falls to none.
    """
    count = 0
    for leg in legs:
        if leg["to_m"] - leg["from_m"] >= _SHORTEST_LEG_M:
            legs[count] = leg
            count += 1
    if count == 0:
        return 0

    before = _next_matched(fixes, first, end)
    after = _next_matched(fixes, before + 1, end)
    while fixes[after]["progress_s"] <= fixes[before]["progress_s"]:
        before, after = after, _next_matched(fixes, after + 1, end)
    last = end - 1
    while fixes[last]["outcome"] != FixOutcome.MATCHED:
        last -= 1

    clock_s = fixes[before]["time_s"]
    for index in range(count):
        leg, is_last = legs[index], index == count - 1
        goal_s = fixes[last]["progress_s"] if is_last else _progress_s(graph, leg, leg["to_m"])
        on_mission = fixes[before]["on_mission"] and fixes[after]["on_mission"]
        while after < last and (
            fixes[after]["progress_s"] < goal_s or (fixes[after]["progress_s"] == goal_s and not is_last)
        ):
            before, after = after, _next_matched(fixes, after + 1, end)
            on_mission = on_mission and fixes[after]["on_mission"]
        span_s = fixes[after]["progress_s"] - fixes[before]["progress_s"]
        share = (goal_s - fixes[before]["progress_s"]) / span_s if span_s > 0 else 0.0
        leg["fix"], leg["on_mission"], leg["entered_s"] = first, on_mission, clock_s
        clock_s = fixes[before]["time_s"] + share * (fixes[after]["time_s"] - fixes[before]["time_s"])
        leg["left_s"] = clock_s
    return count


@subkernel
def _next_matched(fixes: Records, index: int, end: int) -> int:
    while index < end and fixes[index]["outcome"] != FixOutcome.MATCHED:
        index += 1
    return index
