"""Reading a route back from a finished search: which parts of which segments it drives."""

import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import hot_kernel, kernel
from ems_features.network.search import Doors, Graph, Search, clear, enter, leave, new_search, run_search


@kernel
def trace_pairs(
    graph: Graph,
    cost_s: Floats,
    starts: Doors,
    ends: Doors,
    periods: Ints,
    rows: Ints,
    step_count: Ints,
    shares: Floats,
    off_road_m: Floats,
) -> Ints:
    """Return the segments of the cheapest route of each pair in `rows`, one route after another.

    `shares` is given, by pair, where the first step starts and ends, and then the same of the last.
    A pair of one and the same place is left as it is, with no steps.
    """
    search = new_search(graph, starts)
    longest = len(search.time_s) + 2
    steps: Ints = np.empty(2 * longest, np.int64)
    used = 0
    for row in rows:
        if starts.lon[row] == ends.lon[row] and starts.lat[row] == ends.lat[row]:
            continue
        if used + longest > len(steps):
            steps = doubled(steps)
        period_s = cost_s[periods[row]]
        settled = run_search(graph, period_s, starts, row, ends, row, search)
        way_out, way_in = _best_ending(graph, period_s, starts, ends, row, search.time_s)
        last, last_share = ends.segment[row, way_in], ends.share[row, way_in]
        if way_out >= 0:
            steps[used], count = last, 1
            shares[row, 0] = shares[row, 2] = starts.share[row, way_out]
            shares[row, 1] = last_share
        else:
            way_out, count = _walk_back(graph, search, starts.segment[row], last, last_share, steps[used:])
            first_share = starts.share[row, way_out]
            shares[row, 0] = first_share
            shares[row, 1] = first_share + leave(graph, steps[used], first_share)[1]
            shares[row, 2] = last_share - enter(graph, last, last_share)[1]
        shares[row, 3] = last_share
        off_road_m[row] = starts.off_road_m[row, way_out] + ends.off_road_m[row, way_in]
        step_count[row] = count
        used += count
        clear(search, settled)
    return steps[:used]


@kernel
def doubled(steps: Ints) -> Ints:
    larger = np.empty(2 * len(steps), np.int64)
    for step in range(len(steps)):
        larger[step] = steps[step]
    return larger


@hot_kernel
def _best_ending(
    graph: Graph, cost_s: Floats, starts: Doors, ends: Doors, row: int, time_s: Floats
) -> tuple[int, int]:
    """Return the start's option if the route stays on one segment, or else -1; and the end's option."""
    best_s, best_out, best_in = np.inf, -1, 0
    for way_in in range(ends.segment.shape[1]):
        segment = ends.segment[row, way_in]
        if segment < 0:
            break
        node, share = enter(graph, segment, ends.share[row, way_in])
        curb_s, direct = time_s[node] + share * cost_s[segment], -1
        for way_out in range(starts.segment.shape[1]):
            ahead = ends.share[row, way_in] - starts.share[row, way_out]
            along_s = starts.off_road_s[row, way_out] + ahead * cost_s[segment]
            if starts.segment[row, way_out] == segment and ahead >= 0 and along_s < curb_s:
                curb_s, direct = along_s, way_out
        if curb_s + ends.off_road_s[row, way_in] < best_s:
            best_s, best_out, best_in = curb_s + ends.off_road_s[row, way_in], direct, way_in
    return best_out, best_in


@hot_kernel
def _walk_back(
    graph: Graph, search: Search, ways_out: Ints, last: int, last_share: float, steps: Ints
) -> tuple[int, int]:
    """Write the segments in driving order; return the start's option and how many there are."""
    steps[0], count = last, 1
    via = search.via[enter(graph, last, last_share)[0]]
    while via >= 0:
        steps[count] = via
        count += 1
        via = search.via[graph.tail[via]]
    steps[count] = ways_out[-1 - via]
    for step in range((count + 1) // 2):
        steps[step], steps[count - step] = steps[count - step], steps[step]
    return -1 - via, count + 1
