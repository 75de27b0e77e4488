"""The times and routes of `search` and `tracing`, found over a hierarchy."""

import numpy as np

from ems_features.arrays import Bools, Floats, Ints
from ems_features.compiled import kernel, subkernel
from ems_features.network.hierarchy import DOWN, UP, Hierarchy, Shortcuts, Way, find_link
from ems_features.network.search import Doors, door_to_door_s, enter, leave
from ems_features.network.tracing import doubled

# Starts that are swept together, in the processor's vector registers.
LANES = 32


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
    hierarchy: Hierarchy, segment_s: Floats, doors: Doors, row: int, option: int, way: Way
) -> tuple[int, float]:
    """The node next to a start (UP) or an end (DOWN), and the time between it and the door."""
    segment, at = doors.segment[row, option], doors.share[row, option]
    node, share = leave(hierarchy.graph, segment, at) if way == UP else enter(hierarchy.graph, segment, at)
    return node, doors.off_road_s[row, option] + share * segment_s[segment]


@kernel
def trace_pairs(
    hierarchy: Hierarchy,
    shortcuts: Shortcuts,
    segment_s: Floats,
    starts: Doors,
    ends: Doors,
    rows: Ints,
    step_count: Ints,
    shares: Floats,
    off_road_m: Floats,
) -> Ints:
    """As `tracing.trace_pairs`, for pairs of one period."""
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
            shares[row, 0] = shares[row, 2] = starts.share[row, way_out]
            shares[row, 1] = shares[row, 3] = ends.share[row, way_in]
        else:
            way_out, way_in, count = _unpack(hierarchy, shortcuts, before, top, stack, steps[used + 1 :])
            count += 2
            first, last = starts.segment[row, way_out], ends.segment[row, way_in]
            steps[used], steps[used + count - 1] = first, last
            shares[row, 0], shares[row, 3] = starts.share[row, way_out], ends.share[row, way_in]
            shares[row, 1] = shares[row, 0] + leave(graph, first, shares[row, 0])[1]
            shares[row, 2] = shares[row, 3] - enter(graph, last, shares[row, 3])[1]
        off_road_m[row] = starts.off_road_m[row, way_out] + ends.off_road_m[row, way_in]
        step_count[row] = count
        used += count
        for node in climbed[UP, :ups]:
            time_s[UP, node] = np.inf
        for node in climbed[DOWN, :downs]:
            time_s[DOWN, node] = np.inf
    return steps[:used]


@subkernel
def _climb(
    hierarchy: Hierarchy,
    shortcuts: Shortcuts,
    segment_s: Floats,
    doors: Doors,
    row: int,
    way: Way,
    times_s: Floats,
    befores: Ints,
    climbed: Ints,
) -> int:
    """Time every ancestor of a door's nodes, list them in `climbed`, and return how many there are.

    `befores` is given the node by which each was reached, or -1 - option if that is the door.
    """
    _, first_link, upper, parent = hierarchy
    time_s, before, link_s = times_s[way], befores[way], shortcuts.time_s[way]
    # The chains of ancestors are merged in order of rank. Their heads wait at the far end of `climbed`.
    heads, chains = climbed[way, len(parent) :], 0
    for option in range(doors.segment.shape[1]):
        if doors.segment[row, option] >= 0:
            node, door_s = _door(hierarchy, segment_s, doors, row, option, way)
            heads[chains], chains = node, chains + 1
            if door_s < time_s[node]:
                time_s[node], before[node] = door_s, -1 - option
    count, node = 0, _advance(heads[:chains], parent)
    while node >= 0:
        climbed[way, count], count = node, count + 1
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
        via = shortcuts.via[find_link(hierarchy, here, stack[size - 1])]
        if via >= 0:
            stack[size], size = via, size + 1
        else:
            steps[count], count = -1 - via, count + 1
            size -= 1
            here = stack[size]
    return way_out, way_in, count
