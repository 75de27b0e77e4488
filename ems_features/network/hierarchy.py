"""A customizable contraction hierarchy: shortcuts that let many searches skip most of a large network.

Nodes are ranked once, whatever the speeds. Taking them out from the lowest links the higher neighbours of
each, so every fastest route has a twin over links that first only climb and then only descend.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import coo_array, diags_array, tril
from scipy.sparse.linalg import spilu

from ems_features.arrays import Bools, Floats, Ints
from ems_features.compiled import hot_kernel, kernel, subkernel
from ems_features.containers import doubled
from ems_features.network import search
from ems_features.network.search import Doors, Graph, RouteEnds, build_graph, door_to_door_s, enter, leave

Direction: TypeAlias = np.int64
# Not plain integers, for each of which Numba would compile a kernel anew.
UP, DOWN = Direction(0), Direction(1)

# Starts that are swept together, in the processor's vector registers.
LANES = 32


class Hierarchy(NamedTuple):
    """Nodes go by their rank. Those above node n are `upper[first_link[n]:first_link[n + 1]]`, ascending."""

    graph: Graph
    first_link: Ints
    upper: Ints
    parent: Ints  # the lowest of them, or -1; all the others are among its ancestors


class Shortcuts(NamedTuple):
    """The links under one set of segment times, as [UP or DOWN, link]."""

    time_s: Floats
    via: Ints  # the lower node that it passes through, or -1 - segment


def build_hierarchy(roads: Graph) -> Hierarchy:
    """Rank the nodes and link them. The result holds for any segment times; see `customise`."""
    count = len(roads.first_edge) - 1
    tail, head = roads.tail[roads.edge_segment], roads.edge_head
    links = coo_array((np.ones(2 * len(tail)), (np.r_[tail, head], np.r_[head, tail])), shape=(count, count))
    # The order that keeps a sparse factorisation small also makes few shortcuts. The factors are not used.
    rank = spilu(
        (diags_array(links.sum(axis=0) + 1) - links).tocsc(),
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    ).perm_c.astype(np.int64)
    below = tril(coo_array((links.data, (rank[links.row], rank[links.col])), shape=links.shape), -1).tocsr()
    graph = build_graph(rank[roads.tail], rank[roads.head], roads.edge_segment, count)
    first_below, lower = below.indptr.astype(np.int64), below.indices.astype(np.int64)
    parent, ends = np.full(count, -1), np.zeros(count, np.int64)
    _link(first_below, lower, parent, ends, np.empty(0, np.int32))
    first_link = np.append(0, np.cumsum(ends))
    upper = np.empty(first_link[-1], np.int32)
    _link(first_below, lower, parent, first_link[:-1].copy(), upper)
    return Hierarchy(graph, first_link, upper, parent)


def customise(hierarchy: Hierarchy, segment_s: Floats) -> Shortcuts:
    """Return the time of every link in both directions, given the seconds to drive each segment."""
    shape = (2, len(hierarchy.upper))
    shortcuts = Shortcuts(np.full(shape, np.inf), np.zeros(shape, np.int32))
    _fill_shortcuts(hierarchy, segment_s, shortcuts)
    return shortcuts


@kernel
def fill_matrix(
    hierarchy: Hierarchy,
    shortcuts: Shortcuts,
    segment_s: Floats,
    starts: Doors,
    ends: Doors,
    rows: Ints,
    travel_s: Floats,
) -> None:
    """Write the time from each start in `rows` to every end: one sweep up the ranks, and one down."""
    graph, first_link, upper, parent = hierarchy
    above_ends = np.zeros(len(parent), np.bool_)
    for segment in ends.segment.ravel():
        if segment >= 0:
            _mark_ancestors(parent, graph.tail[segment], above_ends)
            _mark_ancestors(parent, graph.head[segment], above_ends)
    time_s = np.empty((len(parent), LANES))
    for first in range(0, len(rows), LANES):
        lanes = rows[first : first + LANES]
        above_starts = np.zeros(len(parent), np.bool_)
        time_s.fill(np.inf)
        for lane in range(len(lanes)):
            for option in range(starts.segment.shape[1]):
                if starts.segment[lanes[lane], option] >= 0:
                    node, door_s = _door(hierarchy, segment_s, starts, lanes[lane], option, UP)
                    time_s[node, lane] = min(time_s[node, lane], door_s)
                    _mark_ancestors(parent, node, above_starts)
        for node in range(len(parent)):
            if above_starts[node]:
                for link in range(first_link[node], first_link[node + 1]):
                    _relax(time_s[upper[link]], time_s[node], shortcuts.time_s[UP, link])
        for node in range(len(parent) - 1, -1, -1):
            if above_ends[node]:
                for link in range(first_link[node], first_link[node + 1]):
                    _relax(time_s[node], time_s[upper[link]], shortcuts.time_s[DOWN, link])
        for end in range(len(ends.lon)):
            for lane in range(len(lanes)):
                start = lanes[lane]
                travel_s[start, end] = door_to_door_s(
                    graph, segment_s, starts, start, ends, end, time_s[:, lane]
                )


@kernel
def trace_pairs(
    hierarchy: Hierarchy,
    shortcuts: Shortcuts,
    segment_s: Floats,
    starts: Doors,
    ends: Doors,
    rows: Ints,
    out: RouteEnds,
) -> Ints:
    """Like `search.trace_pairs`, but over the hierarchy, and for pairs of one period."""
    graph, nodes = hierarchy.graph, len(hierarchy.parent)
    time_s, before = np.full((2, nodes), np.inf), np.empty((2, nodes), np.int64)
    climbed, stack = np.empty((2, nodes + starts.segment.shape[1]), np.int64), np.empty(3 * nodes, np.int64)
    steps: Ints = np.empty(4 * nodes, np.int64)
    used = 0
    for row in rows:
        if starts.lon[row] == ends.lon[row] and starts.lat[row] == ends.lat[row]:
            continue
        if used + 2 * nodes + 2 > len(steps):
            steps = doubled(steps)
        ups = _climb(hierarchy, shortcuts, segment_s, starts, row, UP, time_s, before, climbed)
        downs = _climb(hierarchy, shortcuts, segment_s, ends, row, DOWN, time_s, before, climbed)
        top, best_s = 0, np.inf
        for node in climbed[UP, :ups]:
            if time_s[UP, node] + time_s[DOWN, node] < best_s:
                top, best_s = node, time_s[UP, node] + time_s[DOWN, node]
        way_out, way_in = _along_one_segment(segment_s, starts, ends, row, best_s)
        if way_out >= 0:
            steps[used], count = ends.segment[row, way_in], 1
        else:
            way_out, way_in, count = _unpack(hierarchy, shortcuts, before, top, stack, steps[used + 1 :])
            count += 2
            steps[used], steps[used + count - 1] = starts.segment[row, way_out], ends.segment[row, way_in]
        search.write_route_ends(graph, starts, ends, row, way_out, way_in, count, out)
        used += count
        for node in climbed[UP, :ups]:
            time_s[UP, node] = np.inf
        for node in climbed[DOWN, :downs]:
            time_s[DOWN, node] = np.inf
    return steps[:used]


@kernel
def _link(first_below: Ints, lower: Ints, parent: Ints, ends: Ints, upper: Ints) -> None:
    """Link each node to its lower neighbours and their ancestors. With no room in `upper`, only count."""
    linked_to = np.full(len(parent), -1)
    for node in range(len(parent)):
        linked_to[node] = node
        for below in lower[first_below[node] : first_below[node + 1]]:
            while linked_to[below] != node:
                linked_to[below] = node
                if len(upper):
                    upper[ends[below]] = node
                ends[below] += 1
                if parent[below] < 0:
                    parent[below] = node
                below = parent[below]


@hot_kernel
def _fill_shortcuts(hierarchy: Hierarchy, segment_s: Floats, shortcuts: Shortcuts) -> None:
    graph, first_link, upper, _ = hierarchy
    time_s, via = shortcuts
    for segment in graph.edge_segment:
        if graph.tail[segment] != graph.head[segment]:
            direction, link = _find_link(hierarchy, graph.tail[segment], graph.head[segment])
            if segment_s[segment] < time_s[direction, link]:
                time_s[direction, link], via[direction, link] = segment_s[segment], -1 - segment
    up_s, down_s = time_s[UP], time_s[DOWN]
    for node in range(len(first_link) - 1):
        # Unsigned, which spares the innermost loop the test for a negative index.
        one, end = np.uint64(1), np.uint64(first_link[node + 1])
        for low in range(np.uint64(first_link[node]), end):
            across, to_low_s, from_low_s = np.uint64(first_link[upper[low]]), up_s[low], down_s[low]
            for high in range(low + one, end):
                while upper[across] != upper[high]:
                    across += one
                if from_low_s + up_s[high] < up_s[across]:
                    up_s[across], via[UP, across] = from_low_s + up_s[high], node
                if down_s[high] + to_low_s < down_s[across]:
                    down_s[across], via[DOWN, across] = down_s[high] + to_low_s, node
                across += one


@subkernel
def _find_link(hierarchy: Hierarchy, tail: int, head: int) -> tuple[Direction, int]:
    """Return the direction and the link from one node to another, which must be linked."""
    low, high = min(tail, head), max(tail, head)
    link = hierarchy.first_link[low]
    while hierarchy.upper[link] != high:
        link += 1
    return (UP if tail < head else DOWN), link


@subkernel
def _relax(best_s: Floats, before_s: Floats, link_s: float) -> None:
    for lane in range(len(best_s)):
        then_s = before_s[lane] + link_s
        best_s[lane] = then_s if then_s < best_s[lane] else best_s[lane]  # unlike min, this vectorises


@subkernel
def _mark_ancestors(parent: Ints, node: int, is_marked: Bools) -> None:
    while node >= 0 and not is_marked[node]:
        is_marked[node] = True
        node = parent[node]


@subkernel
def _door(
    hierarchy: Hierarchy, segment_s: Floats, doors: Doors, row: int, option: int, direction: Direction
) -> tuple[int, float]:
    """The node next to a start (UP) or an end (DOWN), and the time between it and the door."""
    segment, at = doors.segment[row, option], doors.share[row, option]
    node, share = (
        leave(hierarchy.graph, segment, at) if direction == UP else enter(hierarchy.graph, segment, at)
    )
    return node, doors.off_road_s[row, option] + share * segment_s[segment]


@subkernel
def _climb(
    hierarchy: Hierarchy,
    shortcuts: Shortcuts,
    segment_s: Floats,
    doors: Doors,
    row: int,
    direction: Direction,
    times_s: Floats,
    befores: Ints,
    climbed: Ints,
) -> int:
    """Time every ancestor of a door's nodes, list them in `climbed`, and return how many there are.

    `befores` is given the node by which each was reached, or -1 - option if that is the door.
    """
    _, first_link, upper, parent = hierarchy
    time_s, before, link_s = times_s[direction], befores[direction], shortcuts.time_s[direction]
    # The chains of ancestors are merged in order of rank. Their heads wait at the far end of `climbed`.
    heads, chains = climbed[direction, len(parent) :], 0
    for option in range(doors.segment.shape[1]):
        if doors.segment[row, option] >= 0:
            node, door_s = _door(hierarchy, segment_s, doors, row, option, direction)
            heads[chains], chains = node, chains + 1
            if door_s < time_s[node]:
                time_s[node], before[node] = door_s, -1 - option
    count, node = 0, _advance(heads[:chains], parent)
    while node >= 0:
        climbed[direction, count], count = node, count + 1
        so_far_s = time_s[node]
        for link in range(np.uint64(first_link[node]), np.uint64(first_link[node + 1])):
            above = np.uint64(upper[link])
            if so_far_s + link_s[link] < time_s[above]:
                time_s[above], before[above] = so_far_s + link_s[link], node
        node = _advance(heads[:chains], parent)
    return count


@subkernel
def _advance(heads: Ints, parent: Ints) -> int:
    """Return the lowest of the chains' heads, or -1 at their end, and move those chains on."""
    lowest = -1
    for head in heads:
        if head >= 0 and (lowest < 0 or head < lowest):
            lowest = head
    for chain in range(len(heads)):
        if heads[chain] == lowest >= 0:
            heads[chain] = parent[lowest]
    return lowest


@subkernel
def _along_one_segment(
    segment_s: Floats, starts: Doors, ends: Doors, row: int, best_s: float
) -> tuple[int, int]:
    """The two options of a route that passes no node and beats `best_s`, or else -1."""
    best_out = best_in = -1
    for way_in in range(ends.segment.shape[1]):
        segment = ends.segment[row, way_in]
        for way_out in range(starts.segment.shape[1]):
            ahead = ends.share[row, way_in] - starts.share[row, way_out]
            if segment >= 0 and starts.segment[row, way_out] == segment and ahead >= 0:
                doors_s = starts.off_road_s[row, way_out] + ends.off_road_s[row, way_in]
                if doors_s + ahead * segment_s[segment] < best_s:
                    best_s, best_out, best_in = doors_s + ahead * segment_s[segment], way_out, way_in
    return best_out, best_in


@subkernel
def _unpack(
    hierarchy: Hierarchy, shortcuts: Shortcuts, before: Ints, top: int, stack: Ints, steps: Ints
) -> tuple[int, int, int]:
    """Write the segments of the route over `top`; return the options at its two doors and its length."""
    # The stack holds the nodes still to be visited, the next one last.
    size, node = 0, top
    while node >= 0:
        stack[size], size, node = node, size + 1, before[DOWN, node]
    way_in = -1 - node
    for low in range(size // 2):
        stack[low], stack[size - 1 - low] = stack[size - 1 - low], stack[low]
    node = before[UP, top]
    while node >= 0:
        stack[size], size, node = node, size + 1, before[UP, node]
    way_out = -1 - node

    count, size = 0, size - 1
    here = stack[size]
    while size > 0:
        via = shortcuts.via[_find_link(hierarchy, here, stack[size - 1])]
        if via >= 0:
            stack[size], size = via, size + 1
        else:
            steps[count], count = -1 - via, count + 1
            size -= 1
            here = stack[size]
    return way_out, way_in, count
