"""Dijkstra's search, compiled, between doors that lie part of the way along segments.

Nothing here knows the direction of travel: a search towards a destination is a search from it over
the reversed graph, with positions measured from the other end of each segment.
"""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import hot_kernel, kernel


class Graph(NamedTuple):
    """Segments by the node they leave: those of node n are `first_edge[n]:first_edge[n + 1]`."""

    first_edge: Ints
    edge_segment: Ints
    edge_head: Ints
    tail: Ints  # by segment
    head: Ints  # by segment


class Doors(NamedTuple):
    """Places, and as [place, option] the points at which each can join the roads."""

    lon: Floats
    lat: Floats
    segment: Ints  # -1 once the options run out
    share: Floats  # of the segment, from its tail
    off_road_s: Floats
    off_road_m: Floats


class Search(NamedTuple):
    """Working arrays, reused from one search to the next."""

    time_s: Floats
    via: Ints  # the segment by which a node was reached; -1 - option if straight from the door
    settled: Ints  # nodes, soonest first
    heap_s: Floats
    heap_node: Ints


def build_graph(tail: Ints, head: Ints, usable: Ints, node_count: int) -> Graph:
    """Index the `usable` segments by their tails."""
    edges = usable[np.argsort(tail[usable], kind="stable")]
    first_edge = np.searchsorted(tail[edges], np.arange(node_count + 1))
    return Graph(first_edge, edges, head[edges], tail, head)


@kernel
def fill_matrix(
    graph: Graph, segment_s: Floats, starts: Doors, ends: Doors, rows: Ints, travel_s: Floats
) -> None:
    """Write the time from each start in `rows` to every end."""
    search = new_search(graph, starts)
    for start in rows:
        settled = run_search(graph, segment_s, starts, start, ends, -1, search)
        for end in range(len(ends.lon)):
            travel_s[start, end] = door_to_door_s(graph, segment_s, starts, start, ends, end, search.time_s)
        clear(search, settled)


@kernel
def fill_pairs(
    graph: Graph,
    segment_s: Floats,
    starts: Doors,
    ends: Doors,
    periods: Ints,
    rows: Ints,
    travel_s: Floats,
) -> None:
    """Write the time from each start in `rows` to its own end; `segment_s` is by period."""
    search = new_search(graph, starts)
    for row in rows:
        period_s = segment_s[periods[row]]
        settled = run_search(graph, period_s, starts, row, ends, row, search)
        travel_s[row] = door_to_door_s(graph, period_s, starts, row, ends, row, search.time_s)
        clear(search, settled)


@kernel
def fill_trees(
    graph: Graph,
    segment_s: Floats,
    length_m: Floats,
    starts: Doors,
    rows: Ints,
    parent: Ints,
    time_s: Floats,
    distance_m: Floats,
) -> None:
    """Write, for each start in `rows` and each node it reaches, the node before it and the cost."""
    search = new_search(graph, starts)
    so_far_m = np.empty(len(search.time_s))
    for start in rows:
        settled = run_search(graph, segment_s, starts, start, starts, -1, search)
        for node in search.settled[:settled]:
            via = search.via[node]
            if via >= 0:
                parent[start, node] = graph.tail[via]
                so_far_m[node] = so_far_m[graph.tail[via]] + length_m[via]
            else:
                segment = starts.segment[start, -1 - via]
                _, share = leave(graph, segment, starts.share[start, -1 - via])
                so_far_m[node] = starts.off_road_m[start, -1 - via] + share * length_m[segment]
            time_s[start, node] = search.time_s[node]
            distance_m[start, node] = so_far_m[node]
        clear(search, settled)


@kernel
def new_search(graph: Graph, starts: Doors) -> Search:
    nodes = len(graph.first_edge) - 1
    pushes = len(graph.edge_head) + starts.segment.shape[1]
    return Search(
        np.full(nodes, np.inf),
        np.empty(nodes, np.int64),
        np.empty(nodes, np.int64),
        np.empty(pushes),
        np.empty(pushes, np.int64),
    )


@hot_kernel
def clear(search: Search, settled: int) -> None:
    """Forget only what was visited, so that a short trip costs little on a large map."""
    for node in search.settled[:settled]:
        search.time_s[node] = np.inf


@hot_kernel
def run_search(
    graph: Graph,
    segment_s: Floats,
    starts: Doors,
    start: int,
    ends: Doors,
    end: int,
    search: Search,
) -> int:
    """Search from a door until the time to `end` is certain, or everywhere if `end` is -1.

    Returns how many nodes were settled. All others are left at infinity.
    """
    time_s, via, order, heap_s, heap_node = search
    first_edge, edge_segment, edge_head, _, _ = graph
    size = _seed(graph, segment_s, starts, start, search)
    settled, best_s = 0, np.inf
    while size > 0 and heap_s[0] <= best_s:
        now_s, node = heap_s[0], heap_node[0]
        size = _pop(heap_s, heap_node, size)
        if now_s > time_s[node]:
            continue
        order[settled] = node
        settled += 1
        if end >= 0 and _is_entrance(graph, ends, end, node):
            best_s = door_to_door_s(graph, segment_s, starts, start, ends, end, time_s)
        for edge in range(first_edge[node], first_edge[node + 1]):
            segment, head = edge_segment[edge], edge_head[edge]
            then_s = now_s + segment_s[segment]
            if then_s < time_s[head]:
                time_s[head], via[head] = then_s, segment
                size = _push(heap_s, heap_node, size, then_s, head)
    for entry in range(size):
        if heap_s[entry] == time_s[heap_node[entry]]:
            time_s[heap_node[entry]] = np.inf
    return settled


@hot_kernel
def _seed(graph: Graph, segment_s: Floats, starts: Doors, start: int, search: Search) -> int:
    """Queue the first node of each way out of a door, and return the size of the heap."""
    size = 0
    for option in range(starts.segment.shape[1]):
        segment = starts.segment[start, option]
        if segment < 0:
            break
        node, share = leave(graph, segment, starts.share[start, option])
        time_s = starts.off_road_s[start, option] + share * segment_s[segment]
        if time_s < search.time_s[node]:
            search.time_s[node], search.via[node] = time_s, -1 - option
            size = _push(search.heap_s, search.heap_node, size, time_s, node)
    return size


@hot_kernel
def leave(graph: Graph, segment: int, share: float) -> tuple[int, float]:
    """Return the first node after a point, and the share of the segment driven to reach it."""
    return (graph.tail[segment], 0.0) if share == 0 else (graph.head[segment], 1 - share)


@hot_kernel
def enter(graph: Graph, segment: int, share: float) -> tuple[int, float]:
    """Return the last node before a point, and the share of the segment driven from it."""
    return (graph.head[segment], 0.0) if share == 1 else (graph.tail[segment], share)


@hot_kernel
def _is_entrance(graph: Graph, ends: Doors, end: int, node: int) -> bool:
    for option in range(ends.segment.shape[1]):
        segment = ends.segment[end, option]
        if segment >= 0 and enter(graph, segment, ends.share[end, option])[0] == node:
            return True
    return False


@hot_kernel
def door_to_door_s(
    graph: Graph,
    segment_s: Floats,
    starts: Doors,
    start: int,
    ends: Doors,
    end: int,
    time_s: Floats,
) -> float:
    """Return the best time to `end`, through the nodes reached or along one shared segment."""
    if starts.lon[start] == ends.lon[end] and starts.lat[start] == ends.lat[end]:
        return 0.0
    best_s = np.inf
    for option in range(ends.segment.shape[1]):
        segment = ends.segment[end, option]
        if segment < 0:
            break
        node, share = enter(graph, segment, ends.share[end, option])
        curb_s = time_s[node] + share * segment_s[segment]
        for way_out in range(starts.segment.shape[1]):
            ahead = ends.share[end, option] - starts.share[start, way_out]
            if starts.segment[start, way_out] == segment and ahead >= 0:
                curb_s = min(curb_s, starts.off_road_s[start, way_out] + ahead * segment_s[segment])
        best_s = min(best_s, curb_s + ends.off_road_s[end, option])
    return best_s


@hot_kernel
def _push(heap_s: Floats, heap_node: Ints, size: int, time_s: float, node: int) -> int:
    slot = size
    while slot > 0 and heap_s[(slot - 1) >> 1] > time_s:
        above = (slot - 1) >> 1
        heap_s[slot], heap_node[slot] = heap_s[above], heap_node[above]
        slot = above
    heap_s[slot], heap_node[slot] = time_s, node
    return size + 1


@hot_kernel
def _pop(heap_s: Floats, heap_node: Ints, size: int) -> int:
    size -= 1
    time_s, node = heap_s[size], heap_node[size]
    slot, below = 0, 1
    while below < size:
        below += heap_s[below + 1] < heap_s[below]
        if heap_s[below] >= time_s:
            break
        heap_s[slot], heap_node[slot] = heap_s[below], heap_node[below]
        slot, below = below, 2 * below + 1
    heap_s[slot], heap_node[slot] = time_s, node
    return size


# JOINED: Reading a route back from a finished search: which parts of which segments it drives.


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
