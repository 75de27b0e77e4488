"""The likeliest place on the roads for each observation: the hidden Markov model of Newson and Krumm (2009).

As there, a step is the less likely the more its route exceeds the straight line. Two more kinds of step,
each at a fixed cost, let the same optimisation decide about bad data: passing over an observation, and
starting afresh.
"""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Ints, Records
from ems_features.compiled import kernel, subkernel
from ems_features.matching.candidates import MAX_CANDIDATES, find_candidates
from ems_features.matching.graph import ArcGraph
from ems_features.matching.records import STATE, FixOutcome
from ems_features.matching.search import Query, SearchBuffers, search
from ems_features.matching.settings import Limits
from ems_features.matching.trips import apart_m

# The mean detour between two fixes grows with the time between them.
_DETOUR_M = 20.0
_DETOUR_MPS = 0.5

_SKIP_COST = 15.0
_RESTART_COST = 40.0
_BEAM = 15.0
_WIDEST_BEAM_M = 400.0
# One observation can always be passed over, and a few more if that leaves only a short time unseen.
_MAX_SKIPPED = 8
_MAX_UNSEEN_S = 30.0


class _Ending(NamedTuple):
    """A way to have ended the trip by now: at a state, or at none before the first trip."""

    state: int
    cost: float


@subkernel
def mean_detour_m(elapsed_s: float) -> float:
    """Newson and Krumm's β: the detour that costs one unit of log likelihood."""
    return _DETOUR_M + _DETOUR_MPS * elapsed_s


@kernel
def decode(graph: ArcGraph, buffers: SearchBuffers, observations: Records, limits: Limits) -> None:
    """Fill in the outcome and place of each observation, and mark where trips restart."""
    states = np.empty(MAX_CANDIDATES * len(observations), STATE)  # the pages never written take no memory
    starts = np.zeros(len(observations) + 1, np.int64)
    free_start = _Ending(-1, -_RESTART_COST)
    latest = ending = late_start = free_start
    for index in range(len(observations)):
        here, first = observations[index], starts[index]
        if here["starts_trip"]:
            _trace_back(observations, states, ending.state)
            ending = free_start
        count = find_candidates(graph, here, limits, states[first:])
        here["outcome"] = FixOutcome.OUTLIER.value if count else FixOutcome.OFF_MAP.value
        starts[index + 1] = first + count
        if count == 0:
            continue
        # A trip's first or last observation can be passed over too: where a road leaves the map, it may be
        # near only to other roads. One that stands alone is kept, as nothing contradicts it.
        follows_on = not here["starts_trip"] and starts[index - 1] < first
        start = _cheaper(ending, late_start) if follows_on else ending
        _connect(graph, buffers, observations, states, starts, index, start, limits)
        skip_cost = _SKIP_COST * here["weight"]
        late_start = _Ending(ending.state, ending.cost + skip_cost)
        early_end = _Ending(latest.state, latest.cost + skip_cost)
        best = _prune(states, starts, index)
        latest = _Ending(best, states[best]["cost"])
        ending = _cheaper(latest, early_end) if follows_on else latest
    _trace_back(observations, states, ending.state)


@subkernel
def _cheaper(one: _Ending, other: _Ending) -> _Ending:
    return one if one.cost <= other.cost else other


@subkernel
def _connect(
    graph: ArcGraph,
    buffers: SearchBuffers,
    observations: Records,
    states: Records,
    starts: Ints,
    index: int,
    ending: _Ending,
    limits: Limits,
) -> None:
    """Give each state of an observation its cheapest explanation."""
    targets = states[starts[index] : starts[index + 1]]
    restart = ending.cost + _RESTART_COST
    for target in targets:
        target["observation"], target["previous"], target["starts_trip"] = index, ending.state, True
        target["pace_mps"] = 0.0
        target["cost"] = restart + target["emission"] + graph.arcs[target["arc"]]["entry_cost"]

    skipped = 0.0
    for earlier in range(index - 1, max(index - 2 - _MAX_SKIPPED, -1), -1):
        if observations[earlier + 1]["starts_trip"]:
            break
        elapsed_s = observations[index]["time_s"] - observations[earlier]["until_s"]
        if elapsed_s > (limits.max_gap_s if earlier >= index - 2 else _MAX_UNSEEN_S):
            break
        if starts[earlier] < starts[earlier + 1]:
            _step(graph, buffers, observations, states, starts, earlier, index, skipped, limits)
            skipped += _SKIP_COST * observations[earlier]["weight"]


@subkernel
def _step(
    graph: ArcGraph,
    buffers: SearchBuffers,
    observations: Records,
    states: Records,
    starts: Ints,
    earlier: int,
    later: int,
    surcharge: float,
    limits: Limits,
) -> None:
    """Improve the states of one observation by routes from those of an earlier one."""
    sources, targets = (
        states[starts[earlier] : starts[earlier + 1]],
        states[starts[later] : starts[later + 1]],
    )
    base_cost = sources[_cheapest(sources)]["cost"]
    budget = targets[_cheapest(targets)]["cost"] - base_cost - surcharge
    if budget <= 0 and earlier < later - 1:
        return
    before, after = observations[earlier], observations[later]
    elapsed_s = after["time_s"] - before["until_s"]
    straight_m = apart_m(before, after)
    detour_m = mean_detour_m(elapsed_s)
    # Speed speaks against a road only if there is a faster one to choose.
    pace_mps = min(
        straight_m / elapsed_s, max(_top_speed_mps(graph, sources), _top_speed_mps(graph, targets))
    )
    query = Query(
        after["x"],
        after["y"],
        base_cost,
        detour_m,
        min(_BEAM * detour_m, _WIDEST_BEAM_M),
        straight_m + budget * detour_m,
        limits.max_speed_mps * elapsed_s + 2 * limits.search_radius_m,
        limits.gps_error_m,
        pace_mps,
    )
    if straight_m > query.max_driven_m + 2 * limits.search_radius_m:
        return
    search(graph, buffers, sources, targets, query)
    for index in range(len(targets)):
        target, arrival = targets[index], buffers.arrivals[index]
        cost = base_cost + surcharge + (arrival["cost_m"] - straight_m) / detour_m + target["emission"]
        if cost < target["cost"]:
            target["cost"], target["starts_trip"], target["pace_mps"] = cost, False, pace_mps
            target["previous"] = starts[earlier] + arrival["source"]


@subkernel
def _top_speed_mps(graph: ArcGraph, states: Records) -> float:
    top_mps = 0.0
    for state in states:
        top_mps = max(top_mps, graph.arcs[state["arc"]]["speed_mps"])
    return top_mps


@subkernel
def _cheapest(states: Records) -> int:
    best = 0
    for index in range(1, len(states)):
        if states[index]["cost"] < states[best]["cost"]:
            best = index
    return best


@subkernel
def _prune(states: Records, starts: Ints, index: int) -> int:
    """Drop an observation's hopeless states, and return its best."""
    first = end = starts[index]
    ceiling = states[first + _cheapest(states[first : starts[index + 1]])]["cost"] + _RESTART_COST / 2
    for state in range(first, starts[index + 1]):
        if states[state]["cost"] <= ceiling:
            states[end] = states[state]
            end += 1
    starts[index + 1] = end
    return int(first + _cheapest(states[first:end]))


@subkernel
def _trace_back(observations: Records, states: Records, last: int) -> None:
    while last >= 0:
        state = states[last]
        observation = observations[state["observation"]]
        observation["outcome"] = FixOutcome.MATCHED.value
        observation["arc"], observation["offset_m"] = state["arc"], state["offset_m"]
        observation["pace_mps"] = state["pace_mps"]
        # Fixes off the map at the very start belong to the first trip.
        observation["starts_trip"] |= state["starts_trip"] and state["previous"] >= 0
        last = state["previous"]
