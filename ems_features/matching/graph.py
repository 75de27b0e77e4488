"""The roads as the matcher sees them: arcs, the turns between arcs, and an index of straight pieces.

Every stretch of road has two arcs, `2k` along its drawn line and `2k + 1` against it, so `arc ^ 1` is the way
back. On a one-way street the second is the wrong way: costly, but possible. A `cost` is a negative log
likelihood, and a `cost_m` is in metres of detour, whose likelihood depends on the time between fixes.
"""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely

from ems_features.arrays import Ints, Records, record_dtype
from ems_features.compiled import kernel, subkernel
from ems_features.geo import LocalPlane
from ems_features.matching.records import Record
from ems_features.matching.settings import MatchingSettings

_RIGHT_ANGLE_M = 30.0
SHARPEST_TURN_M = 2 * _RIGHT_ANGLE_M
_WRONG_WAY_COST_PER_M = 3.0
# Drivers prefer main roads, so a metre of a road slower than this costs more than a metre.
_MAIN_ROAD_KMH = 50.0
_SLOW_ROAD_EXPONENT = 0.3
_UNKNOWN_SPEED_KMH = 40.0

_ARC = record_dtype(
    end_x=np.float32,
    end_y=np.float32,
    end_node=np.int32,
    length_m=np.float64,  # as drawn
    cost_per_m=np.float32,  # at least 1, so that straight lines bound the cost of routes
    entry_cost=np.float32,  # of starting on it, or of turning onto it from a legal arc
    first_turn=np.int32,
    end_turn=np.int32,
    first_piece=np.int32,
    end_piece=np.int32,
    speed_mps=np.float32,
    segment=np.int32,
    stated_per_drawn=np.float32,
    is_wrong_way=np.bool_,
)
_TURN = record_dtype(arc=np.int32, cost_m=np.float32, cost=np.float32)
_PIECE = record_dtype(
    x=np.float32,
    y=np.float32,
    east=np.float32,  # with `north`, a unit vector
    north=np.float32,
    length_m=np.float32,
    offset_m=np.float32,
    arc=np.int32,  # the even one
)


class ArcGraph(NamedTuple):
    """The arcs, their turns and their straight pieces, with a spatial hash of the pieces.

    A grid cell hashes to a bucket, which lists in order the pieces within the search radius of the cell.
    """

    arcs: Records
    turns: Records
    pieces: Records
    bucket_starts: Ints
    bucket_pieces: Ints
    cell_m: float
    u_turn_cost: float


def build_arc_graph(segments: gpd.GeoDataFrame, plane: LocalPlane, settings: MatchingSettings) -> ArcGraph:
    """Prepare road segments, whose ids are their row numbers, for matching."""
    opposite = segments["opposite_segment_id"].to_numpy(dtype=np.int64, na_value=-1)
    drawn = np.flatnonzero((opposite < 0) | (opposite > np.arange(len(segments))))
    cell_m = float(settings.search_radius_m)
    pieces = _cut_pieces(segments.geometry.to_numpy()[drawn], plane, longest_m=2 * cell_m)
    arcs = _make_arcs(segments, drawn, opposite[drawn], pieces)
    arcs["entry_cost"] = settings.wrong_way_cost * arcs["is_wrong_way"]
    nodes = segments[["from_node", "to_node"]].to_numpy(dtype=np.int64)[drawn]
    arcs["end_node"] = nodes[:, ::-1].ravel()
    turns = _link_arcs(arcs, nodes.ravel(), pieces, settings.u_turn_cost)
    return ArcGraph(arcs, turns, pieces, *_index_pieces(pieces, cell_m), cell_m, float(settings.u_turn_cost))


def _cut_pieces(lines: Records, plane: LocalPlane, *, longest_m: float) -> Records:
    on_plane = plane.project(lines)
    points, line = shapely.get_coordinates(shapely.segmentize(on_plane, longest_m), return_index=True)
    first = np.flatnonzero(np.diff(line) == 0)
    step = points[first + 1] - points[first]
    length_m = np.maximum(np.hypot(*step.T), 1e-3)
    before_m = np.cumsum(length_m) - length_m
    pieces = np.zeros(len(first), _PIECE)
    pieces["x"], pieces["y"] = points[first].T
    pieces["east"], pieces["north"] = step.T / length_m
    pieces["length_m"] = length_m
    pieces["offset_m"] = before_m - before_m[np.searchsorted(line[first], line[first])]
    pieces["arc"] = 2 * line[first]
    return pieces


def _make_arcs(segments: gpd.GeoDataFrame, drawn: Ints, opposite: Ints, pieces: Records) -> Records:
    arcs = np.zeros(2 * len(drawn), _ARC)
    even = np.arange(len(arcs)) & ~1
    arcs["first_piece"] = np.searchsorted(pieces["arc"], even)
    arcs["end_piece"] = np.searchsorted(pieces["arc"], even, side="right")
    first, last = pieces[arcs["first_piece"][::2]], pieces[arcs["end_piece"][::2] - 1]
    arcs["length_m"] = np.repeat(last["offset_m"] + last["length_m"], 2)
    arcs["end_x"] = _interleave(last["x"] + last["east"] * last["length_m"], first["x"])
    arcs["end_y"] = _interleave(last["y"] + last["north"] * last["length_m"], first["y"])
    arcs["segment"] = _interleave(drawn, np.where(opposite < 0, drawn, opposite))
    arcs["is_wrong_way"][1::2] = opposite < 0
    arcs["stated_per_drawn"] = segments["length_m"].to_numpy(dtype=float)[arcs["segment"]] / arcs["length_m"]

    speed_kmh = segments["class_speed_kmh"].to_numpy(dtype=float, na_value=np.nan)[arcs["segment"]]
    speed_kmh = np.where(speed_kmh > 0, speed_kmh, _UNKNOWN_SPEED_KMH)
    arcs["speed_mps"] = speed_kmh / 3.6
    slowness = np.maximum(min(_MAIN_ROAD_KMH, speed_kmh.max()) / speed_kmh, 1) ** _SLOW_ROAD_EXPONENT
    arcs["cost_per_m"] = slowness * np.where(arcs["is_wrong_way"], _WRONG_WAY_COST_PER_M, 1)
    return arcs


def _interleave(along: Records, against: Records) -> Records:
    return np.column_stack([along, against]).ravel()


def _link_arcs(arcs: Records, start_node: Ints, pieces: Records, u_turn_cost: float) -> Records:
    """List the turns out of each arc, and note in `arcs` where its turns are."""
    every = np.arange(len(arcs))
    by_node = np.argsort(start_node, kind="stable")
    first_out = np.searchsorted(start_node[by_node], start_node[every ^ 1])
    count = np.bincount(start_node)[start_node[every ^ 1]]
    arcs["end_turn"] = np.cumsum(count)
    arcs["first_turn"] = arcs["end_turn"] - count
    source = np.repeat(every, count)
    onto = by_node[np.arange(len(source)) + (first_out - arcs["first_turn"])[source]]

    direction = pieces["east"] + 1j * pieces["north"]
    outset = _interleave(direction[arcs["first_piece"][::2]], -direction[arcs["end_piece"][::2] - 1])
    cosine = np.real(-outset[source ^ 1] * np.conj(outset[onto]))
    turns = np.zeros(len(source), _TURN)
    turns["arc"] = onto
    is_u_turn = onto == source ^ 1
    turns["cost_m"] = _RIGHT_ANGLE_M * np.maximum(1 - cosine, 0) * ~is_u_turn
    turns["cost"] = u_turn_cost * is_u_turn + arcs["entry_cost"][onto] * ~arcs["is_wrong_way"][source]
    return turns


def _index_pieces(pieces: Records, cell_m: float) -> tuple[Ints, Ints]:
    bucket_count = 1 << (2 * len(pieces)).bit_length()
    buckets, piece = _cover_cells(pieces, cell_m, bucket_count)
    counts = np.bincount(buckets, minlength=bucket_count)
    return np.append(0, np.cumsum(counts)), piece[np.argsort(buckets, kind="stable")]


@kernel
def _cover_cells(pieces: Records, cell_m: float, bucket_count: int) -> tuple[Ints, Ints]:
    """Pair each piece with the buckets of the cells within one cell's width of it."""
    most_cells = 36  # a piece is at most two cells long
    buckets = np.empty(most_cells * len(pieces), np.int32)
    listed = np.empty_like(buckets)
    count = 0
    for index in range(len(pieces)):
        piece = pieces[index]
        x0, x1 = piece["x"], piece["x"] + piece["east"] * piece["length_m"]
        y0, y1 = piece["y"], piece["y"] + piece["north"] * piece["length_m"]
        for column in range(int(min(x0, x1) // cell_m) - 1, int(max(x0, x1) // cell_m) + 2):
            for row in range(int(min(y0, y1) // cell_m) - 1, int(max(y0, y1) // cell_m) + 2):
                buckets[count], listed[count] = bucket_of(column, row, bucket_count), index
                count += 1
    return buckets[:count], listed[:count]


@subkernel
def bucket_of(column: int, row: int, bucket_count: int) -> int:
    """Return a grid cell's bucket; `bucket_count` is a power of two.

    Hashing keeps the index as small as the roads, however wide the region.
    """
    return (column * 73_856_093 + row * 19_349_663) & (bucket_count - 1)


@subkernel
def project_on_piece(piece: Record, x: float, y: float, low_m: float, high_m: float) -> tuple[float, float]:
    """The offset along the drawn line, within bounds, of the nearest point, and its squared distance."""
    east, north = x - piece["x"], y - piece["y"]
    along = east * piece["east"] + north * piece["north"]
    along = min(max(along, low_m - piece["offset_m"]), high_m - piece["offset_m"])
    along = min(max(along, 0.0), piece["length_m"])
    square = (east - along * piece["east"]) ** 2 + (north - along * piece["north"]) ** 2
    return piece["offset_m"] + along, square


@subkernel
def project_on_arc(
    graph: ArcGraph, arc: int, x: float, y: float, from_m: float, to_m: float
) -> tuple[float, float]:
    """The offset of the nearest point on a part of an arc, and its distance."""
    length_m = graph.arcs[arc]["length_m"]
    low_m, high_m = (length_m - to_m, length_m - from_m) if arc & 1 else (from_m, to_m)
    best_m, least = low_m, np.inf
    for index in range(graph.arcs[arc]["first_piece"], graph.arcs[arc]["end_piece"]):
        piece = graph.pieces[index]
        if low_m - piece["length_m"] - 0.1 <= piece["offset_m"] <= high_m + 0.1:
            offset_m, square = project_on_piece(piece, x, y, low_m, high_m)
            if square < least:
                best_m, least = offset_m, square
    return min(max(length_m - best_m if arc & 1 else best_m, from_m), to_m), np.sqrt(least)
