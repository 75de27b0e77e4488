"""A customizable contraction hierarchy: shortcuts that let many searches skip most of a large network.

Nodes are ranked once, whatever the speeds. Taking them out from the lowest links the higher neighbours of
each, so every fastest route has a twin over links that first only climb and then only descend.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import coo_array, diags_array, tril
from scipy.sparse.linalg import spilu

from ems_features.arrays import Floats, Ints
from ems_features.compiled import hot_kernel, kernel, subkernel
from ems_features.network.search import Graph, build_graph

Way: TypeAlias = np.int64
# Not plain integers, for each of which Numba would compile a kernel anew.
UP, DOWN = Way(0), Way(1)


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


def customise(hierarchy: Hierarchy, segment_s: Floats) -> Shortcuts:
    shape = (2, len(hierarchy.upper))
    shortcuts = Shortcuts(np.full(shape, np.inf), np.zeros(shape, np.int32))
    _fill_shortcuts(hierarchy, segment_s, shortcuts)
    return shortcuts


@hot_kernel
def _fill_shortcuts(hierarchy: Hierarchy, segment_s: Floats, shortcuts: Shortcuts) -> None:
    graph, first_link, upper, _ = hierarchy
    time_s, via = shortcuts
    for segment in graph.edge_segment:
        if graph.tail[segment] != graph.head[segment]:
            way, link = find_link(hierarchy, graph.tail[segment], graph.head[segment])
            if segment_s[segment] < time_s[way, link]:
                time_s[way, link], via[way, link] = segment_s[segment], -1 - segment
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
def find_link(hierarchy: Hierarchy, tail: int, head: int) -> tuple[Way, int]:
    """The way and the link that lead from one node to another, which must be linked."""
    low, high = min(tail, head), max(tail, head)
    link = hierarchy.first_link[low]
    while hierarchy.upper[link] != high:
        link += 1
    return (UP if tail < head else DOWN), link
