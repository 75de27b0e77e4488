"""Dijkstra's search, compiled, between places that lie part of the way along segments: times and routes.

Nothing here knows the direction of travel: a search towards a destination is a search from it over
the reversed graph, with positions measured from the other end of each segment.
"""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import hot_kernel, kernel, subkernel
from ems_features.containers import doubled, heap_pop, heap_push


class Graph(NamedTuple):
    """Segments by the node they leave: those of node n are `first_edge[n]:first_edge[n + 1]`."""

    first_edge: Ints
    edge_segment: Ints
    edge_head: Ints
    tail: Ints  # by segment
    head: Ints  # by segment


class Doors(NamedTuple):
    """The start or end places of searches, and as [place, option] the points where each joins the roads."""

    lon: Floats
    lat: Floats
    segment: Ints  # -1 once the options run out
    share: Floats  # of the segment, from its tail
    off_road_s: Floats
    off_road_m: Floats


class _Search(NamedTuple):
    """Working arrays, reused from one search to the next."""

    time_s: Floats
    via: Ints  # the segment by which a node was reached; -1 - option if straight from the door
    settled: Ints  # nodes, soonest first
    heap_s: Floats
    heap_node: Ints


class RouteEnds(NamedTuple):
    """What `trace_pairs` writes for each pair, besides the segments that it returns."""

    step_count: Ints
    shares: Floats  # where the first step starts and ends, and then where the last does
    off_road_m: Floats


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
    search = _new_search(graph, starts)
    for start in rows:
        settled = _run_search(graph, segment_s, starts, start, ends, -1, search)
        for end in range(len(ends.lon)):
            travel_s[start, end] = door_to_door_s(graph, segment_s, starts, start, ends, end, search.time_s)
        _clear(search, settled)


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
    search = _new_search(graph, starts)
    for row in rows:
        period_s = segment_s[periods[row]]
        settled = _run_search(graph, period_s, starts, row, ends, row, search)
        travel_s[row] = door_to_door_s(graph, period_s, starts, row, ends, row, search.time_s)
        _clear(search, settled)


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
    search = _new_search(graph, starts)
    so_far_m = np.empty(len(search.time_s))
    for start in rows:
        settled = _run_search(graph, segment_s, starts, start, starts, -1, search)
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
        _clear(search, settled)


@kernel
def trace_pairs(
    graph: Graph, cost_s: Floats, starts: Doors, ends: Doors, periods: Ints, rows: Ints, out: RouteEnds
) -> Ints:
    """Return the segments of the cheapest route of each pair in `rows`, one route after another.

    A pair whose two places are the same has no steps, and its row of `out` is not written.
    """
    search = _new_search(graph, starts)
    longest = len(search.time_s) + 2
    steps: Ints = np.empty(2 * longest, np.int64)
    used = 0
    for row in rows:
        if starts.lon[row] == ends.lon[row] and starts.lat[row] == ends.lat[row]:
            continue
        if used + longest > len(steps):
            steps = doubled(steps)
        period_s = cost_s[periods[row]]
        settled = _run_search(graph, period_s, starts, row, ends, row, search)
        _, way_out, way_in = _best_ending(graph, period_s, starts, row, ends, row, search.time_s)
        last, last_share = ends.segment[row, way_in], ends.share[row, way_in]
        if way_out >= 0:
            steps[used], count = last, 1
        else:
            way_out, count = _walk_back(graph, search, starts.segment[row], last, last_share, steps[used:])
        write_route_ends(graph, starts, ends, row, way_out, way_in, count, out)
        used += count
        _clear(search, settled)
    return steps[:used]


@subkernel
def write_route_ends(
    graph: Graph, starts: Doors, ends: Doors, row: int, way_out: int, way_in: int, count: int, out: RouteEnds
) -> None:
    """Fill a row of `out` for a route of `count` steps that uses these options at its two doors."""
    first_share, last_share = starts.share[row, way_out], ends.share[row, way_in]
    out.shares[row, 0], out.shares[row, 3] = first_share, last_share
    if count == 1:
        out.shares[row, 1], out.shares[row, 2] = last_share, first_share
    else:
        out.shares[row, 1] = first_share + leave(graph, starts.segment[row, way_out], first_share)[1]
        out.shares[row, 2] = last_share - enter(graph, ends.segment[row, way_in], last_share)[1]
    out.off_road_m[row] = starts.off_road_m[row, way_out] + ends.off_road_m[row, way_in]
    out.step_count[row] = count


@kernel
def _new_search(graph: Graph, starts: Doors) -> _Search:
    nodes = len(graph.first_edge) - 1
    pushes = len(graph.edge_head) + starts.segment.shape[1]
    return _Search(
        np.full(nodes, np.inf),
        np.empty(nodes, np.int64),
        np.empty(nodes, np.int64),
        np.empty(pushes),
        np.empty(pushes, np.int64),
    )


@hot_kernel
def _clear(search: _Search, settled: int) -> None:
    """Forget only what was visited, so that a short trip costs little on a large map."""
    for node in search.settled[:settled]:
        search.time_s[node] = np.inf


@hot_kernel
def _run_search(
    graph: Graph, segment_s: Floats, starts: Doors, start: int, ends: Doors, end: int, search: _Search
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
        size = heap_pop(heap_s, heap_node, size)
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
                size = heap_push(heap_s, heap_node, size, then_s, head)
    for entry in range(size):
        if heap_s[entry] == time_s[heap_node[entry]]:
            time_s[heap_node[entry]] = np.inf
    return settled


@hot_kernel
def _seed(graph: Graph, segment_s: Floats, starts: Doors, start: int, search: _Search) -> int:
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
            size = heap_push(search.heap_s, search.heap_node, size, time_s, node)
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
    graph: Graph, segment_s: Floats, starts: Doors, start: int, ends: Doors, end: int, time_s: Floats
) -> float:
    """Return the best time to `end`, given the time to each node; 0 if it is the same place as `start`."""
    if starts.lon[start] == ends.lon[end] and starts.lat[start] == ends.lat[end]:
        return 0.0
    return _best_ending(graph, segment_s, starts, start, ends, end, time_s)[0]


@subkernel
def _best_ending(
    graph: Graph, segment_s: Floats, starts: Doors, start: int, ends: Doors, end: int, time_s: Floats
) -> tuple[float, int, int]:
    """Return the best time, the start's option (-1 unless the route stays on one segment) and the end's."""
    best_s, best_out, best_in = np.inf, -1, 0
    for way_in in range(ends.segment.shape[1]):
        segment = ends.segment[end, way_in]
        if segment < 0:
            break
        node, share = enter(graph, segment, ends.share[end, way_in])
        curb_s, direct = time_s[node] + share * segment_s[segment], -1
        for way_out in range(starts.segment.shape[1]):
            ahead = ends.share[end, way_in] - starts.share[start, way_out]
            if starts.segment[start, way_out] == segment and ahead >= 0:
                along_s = starts.off_road_s[start, way_out] + ahead * segment_s[segment]
                if along_s < curb_s:
                    curb_s, direct = along_s, way_out
        if curb_s + ends.off_road_s[end, way_in] < best_s:
            best_s, best_out, best_in = curb_s + ends.off_road_s[end, way_in], direct, way_in
    return best_s, best_out, best_in


@hot_kernel
def _walk_back(
    graph: Graph, search: _Search, ways_out: Ints, last: int, last_share: float, steps: Ints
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
