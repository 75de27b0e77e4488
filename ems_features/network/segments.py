"""Source roads to directed segments: where lines join, and which ways they can be driven."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ems_features.arrays import Bools, Floats, Ints
from ems_features.errors import InputError
from ems_features.geo import WGS84, LocalPlane, distance_m

# Narrower than any road, so a dead end this close to a centre line is on that road.
_TOUCH_M = 0.5
_SAME_VERTEX_M = 0.02
# In a layer whose junctions all have a vertex, about one dead end in a thousand is that close by chance,
# above a tunnel or under a bridge. Where so few are, only those that lie right on the line are joined.
_CHANCE_SHARE = 0.005
_ON_LINE_M = 0.05

# Vertices that agree to about a centimetre are one vertex.
_STEPS_PER_DEGREE = 1e7
# A loose end this close to the end of another line is a slip in drawing, which would cut the road.
_GAP_M = 1.0
# A file with fewer of its junctions inside lines than this was cut at junctions by its publisher.
_CUT_FILE_SHARE = 0.1
_STREET_CLASSES = (
    "residential",
    "living_street",
    "unclassified",
    "tertiary",
    "secondary",
    "service",
    "track",
)


class _Vertices(NamedTuple):
    """The vertices of all lines in order, none repeated back to back."""

    lon_lat: Floats
    point: Ints  # equal for vertices at the same spot
    line: Ints
    road: Ints  # row of the source road, which may have several lines


def build_segments(roads: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Cut roads at their junctions, and return a row for each direction that may be driven.

    `roads` has `road_id`, `road_class`, `is_oneway`, `length_m`, `class_speed_kmh` and lines in
    longitude and latitude. A road's length is shared among its segments by their drawn lengths.
    A line that never leaves its first point leads nowhere and yields no segment. Where every road has
    `node_ids`, roads meet at shared nodes and nowhere else.
    """
    if "node_ids" in roads and len(roads) and roads["node_ids"].notna().all():
        vertices = _read_nodes(roads)
        cuts = _is_line_end(vertices.line) | (np.bincount(vertices.point)[vertices.point] > 1)
    else:
        vertices = _read_vertices(roads)
        cuts = _find_cuts(vertices)
    segments = _add_reverse_directions(_cut_lines(roads, vertices, cuts))
    ends = segments[["from_point", "to_point"]].to_numpy()
    from_node, to_node = pd.factorize(ends.ravel())[0].reshape(-1, 2).T
    source = roads.iloc[segments["road"].to_numpy()]
    return gpd.GeoDataFrame(
        {
            "segment_id": np.arange(len(segments)),
            "road_id": source["road_id"].array,
            "from_node": from_node,
            "to_node": to_node,
            "road_class": source["road_class"].array,
            "length_m": segments["length_m"],
            "class_speed_kmh": source["class_speed_kmh"].array,
            "opposite_segment_id": _find_opposites(segments),
            "is_connected": _in_largest_part(from_node, to_node),
        },
        geometry=segments["geometry"].to_numpy(),
        crs=WGS84,
    )


def _read_nodes(roads: gpd.GeoDataFrame) -> _Vertices:
    lon_lat, line = shapely.get_coordinates(roads.geometry.to_numpy(), return_index=True)
    names = pc.list_flatten(pc.split_pattern(pa.array(roads["node_ids"], pa.large_string()), " "))
    node, _ = pd.factorize(pd.array(names, dtype="str"))
    node = np.where(np.asarray(pc.equal(names, "*")), len(node) + np.arange(len(node)), node)
    # Two nodes of one road at one spot are one junction, or a segment would have no length.
    twin = np.flatnonzero((np.diff(_spots(lon_lat)) == 0) & (np.diff(line) == 0))
    links = coo_array((np.ones(len(twin)), (node[twin], node[twin + 1])), shape=(2 * len(node),) * 2)
    point = pd.factorize(connected_components(links, directed=False)[1][node])[0].astype(np.int64)
    return _without_repeats(lon_lat, point, line, np.arange(len(roads)))


def _read_vertices(roads: gpd.GeoDataFrame) -> _Vertices:
    lines, road_of_line = shapely.get_parts(roads.geometry.to_numpy(), return_index=True)
    lon_lat, line = shapely.get_coordinates(lines, return_index=True)
    point = _spots(lon_lat)
    moved, target = _find_gaps(lon_lat, point, line)
    lon_lat[moved], point[moved] = lon_lat[target], point[target]
    vertices = _without_repeats(lon_lat, point, line, road_of_line)
    lon_lat, line = _join_touching_ends(vertices, roads["road_class"].iloc[road_of_line])
    return _without_repeats(lon_lat, _spots(lon_lat), line, road_of_line)


def _in_metres(lon_lat: Floats) -> Floats:
    return np.column_stack(LocalPlane.around(*lon_lat.T).to_metres(*lon_lat.T))


def _spots(lon_lat: Floats) -> Ints:
    steps = np.round(lon_lat * _STEPS_PER_DEGREE).astype(np.int64)
    return np.asarray(pd.factorize((steps[:, 0] << 32) + steps[:, 1])[0], dtype=np.int64)


def _without_repeats(lon_lat: Floats, point: Ints, line: Ints, road_of_line: Ints) -> _Vertices:
    keep = (np.diff(point, prepend=-1) != 0) | (np.diff(line, prepend=-1) != 0)
    keep &= np.bincount(line, weights=keep)[line] >= 2
    if not keep.any():
        raise InputError("The roads hold no line of any length. Check roads.path and roads.keep.")
    return _Vertices(lon_lat[keep], point[keep], line[keep], road_of_line[line[keep]])


def _is_line_end(line: Ints) -> Bools:
    is_end: Bools = (np.diff(line, prepend=-1) != 0) | (np.diff(line, append=-1) != 0)
    return is_end


def _find_gaps(lon_lat: Floats, point: Ints, line: Ints) -> tuple[Ints, Ints]:
    """Return the loose line ends that just miss another line's end, and the vertices they should be at."""
    ends = np.flatnonzero(_is_line_end(line))
    loose = ends[np.bincount(point)[point[ends]] == 1]
    if len(loose) == 0:
        return loose, loose
    x_y = _in_metres(lon_lat)
    gap_m, nearest = KDTree(x_y[ends]).query(x_y[loose], k=[2])
    target = ends[nearest[:, 0]]
    # A stub shorter than the gap finds the junction at its own other end.
    other_end = ends[np.searchsorted(ends, loose) ^ 1]
    is_gap = (gap_m[:, 0] <= _GAP_M) & (point[target] != point[other_end])
    moved, target = loose[is_gap], target[is_gap]
    # Ends that would move onto each other all go to one of them, a junction if there is one.
    links = coo_array((np.ones(len(moved)), (moved, target)), shape=(len(point), len(point)))
    _, group = connected_components(links, directed=False)
    anchor = np.empty(len(point), dtype=np.int64)
    anchor[group[target]] = target
    fixed = np.setdiff1d(target, moved)
    anchor[group[fixed]] = fixed
    return moved, anchor[group[moved]]


def _join_touching_ends(vertices: _Vertices, road_class: pd.Series) -> tuple[Floats, Ints]:
    """Mend T-junctions drawn without a shared vertex, and return the new `lon_lat` and `line`.

    Each dead end that touches the side of a line is moved onto it, and that line gets a vertex there.
    `road_class` is by line.
    """
    lon_lat, line = vertices.lon_lat.copy(), vertices.line
    x_y = _in_metres(lon_lat)
    dead_ends = np.flatnonzero(_is_line_end(line) & (_count_arms(vertices)[vertices.point] == 1))
    is_motorway, is_street = (road_class.isin(names).to_numpy() for names in (["motorway"], _STREET_CLASSES))
    numbers, starts, position = np.unique(line, return_index=True, return_inverse=True)
    stops = np.append(starts[1:], len(line))
    shapes = shapely.linestrings(x_y, indices=position)
    end, side = shapely.STRtree(shapes).query(shapely.points(x_y[dead_ends]), "dwithin", _TOUCH_M)
    end = dead_ends[end]
    is_other = (position[end] != side) & (shapely.length(shapes[position[end]]) > 2 * _TOUCH_M)
    # A street that stops at a motorway is under it or over it.
    is_level = ~(is_motorway[numbers[side]] & is_street[line[end]])
    end, side = end[is_other & is_level], side[is_other & is_level]
    gap_m = shapely.distance(shapely.points(x_y[end]), shapes[side])
    nearest_first = np.argsort(gap_m, kind="stable")
    if len(np.unique(end)) < _CHANCE_SHARE * len(dead_ends):
        nearest_first = nearest_first[gap_m[nearest_first] <= _ON_LINE_M]

    junctions: dict[int, Floats] = {}
    added: list[tuple[float, Floats]] = []
    for vertex, touched in zip(end[nearest_first], side[nearest_first], strict=True):
        step, share = _foot(x_y[starts[touched] : stops[touched]], x_y[vertex])
        before = starts[touched] + step
        # All the lines touched, such as a road's two directions, get the spot found on the nearest.
        spot = junctions.setdefault(vertex, lon_lat[before] * (1 - share) + lon_lat[before + 1] * share)
        added.append((before + 0.25 + share / 2, spot))
    for vertex, spot in junctions.items():
        lon_lat[vertex] = spot
    places = np.append(np.arange(len(line)), [place for place, _ in added])
    order = np.argsort(places, kind="stable")
    return np.vstack([lon_lat, *(spot for _, spot in added)])[order], line[places[order].astype(np.int64)]


def _foot(course: Floats, spot: Floats) -> tuple[int, float]:
    """Return the step of a line that is nearest to a spot, and how far along that step."""
    steps, to_spot = np.diff(course, axis=0), spot - course[:-1]
    lengths_m = np.maximum(np.hypot(*steps.T), 1e-9)
    shares = np.clip((to_spot * steps).sum(axis=1) / lengths_m**2, 0, 1)
    step = int(np.hypot(*(to_spot - shares[:, None] * steps).T).argmin())
    share = float(shares[step])
    return step, round(share) if min(share, 1 - share) * lengths_m[step] < _SAME_VERTEX_M else share


def _find_cuts(vertices: _Vertices) -> Bools:
    """Mark the vertices at which a segment starts or ends.

    Whole streets, as OpenStreetMap draws them, meet wherever they share a vertex. In a file that is
    already cut at junctions, a line that runs on through a shared vertex is on a bridge or under
    one, so it is cut only for a road that would otherwise stop dead against it.
    """
    point, is_end = vertices.point, _is_line_end(vertices.line)
    ends_here = np.bincount(point, weights=is_end) > 0
    runs_through = np.bincount(point, weights=~is_end) > 0
    arms = _count_arms(vertices)
    is_junction = arms > 2
    if (is_junction & runs_through).sum() < _CUT_FILE_SHARE * is_junction.sum():
        is_node = ends_here & (arms <= 3)
    else:
        is_node = ends_here | is_junction
    cuts: Bools = is_end | is_node[point]
    return cuts


def _count_arms(vertices: _Vertices) -> Ints:
    """Count each point's distinct neighbours; lines drawn over each other count once."""
    point, count = vertices.point, vertices.point.max() + 1
    same_line = np.diff(vertices.line) == 0
    here, there = point[:-1][same_line], point[1:][same_line]
    links = pd.unique(np.concatenate([here * count + there, there * count + here]))
    return np.bincount(links // count, minlength=count)


def _cut_lines(roads: gpd.GeoDataFrame, vertices: _Vertices, is_cut: Bools) -> pd.DataFrame:
    """Return the stretches between consecutive cuts, in the direction drawn."""
    cuts = np.flatnonzero(is_cut)
    same_line = np.diff(vertices.line[cuts]) == 0
    first, last = cuts[:-1][same_line], cuts[1:][same_line]
    sizes = last - first + 1
    stretch = np.repeat(np.arange(len(first)), sizes)
    vertex = np.arange(len(stretch)) + (first - (np.cumsum(sizes) - sizes))[stretch]

    lon, lat = vertices.lon_lat[vertex].T
    step_m = distance_m(lon[:-1], lat[:-1], lon[1:], lat[1:])
    drawn_m = np.bincount(stretch[1:], weights=np.where(np.diff(stretch) == 0, step_m, 0.0))
    road = vertices.road[first]
    share = drawn_m / np.bincount(road, weights=drawn_m)[road]
    stated_m = roads["length_m"].to_numpy(dtype=float, na_value=np.nan)[road]
    # A sum of hashes is the same from either end, so it recognises a stretch drawn backwards.
    hashes = pd.util.hash_array(vertices.point[vertex])
    return pd.DataFrame(
        {
            "road": road,
            "is_oneway": roads["is_oneway"].to_numpy(dtype=bool)[road],
            "from_point": vertices.point[first],
            "to_point": vertices.point[last],
            "course": np.add.reduceat(hashes, np.cumsum(sizes) - sizes),
            "length_m": np.where(stated_m > 0, stated_m * share, drawn_m),
            "geometry": shapely.linestrings(vertices.lon_lat[vertex], indices=stretch),
        }
    )


def _add_reverse_directions(stretches: pd.DataFrame) -> pd.DataFrame:
    """Follow each two-way stretch with its reverse."""
    forward = stretches.assign(is_reverse=False)
    two_way = stretches[~stretches["is_oneway"]]
    reverse = two_way.assign(
        from_point=two_way["to_point"],
        to_point=two_way["from_point"],
        geometry=shapely.reverse(two_way["geometry"].to_numpy()),
        is_reverse=True,
    )
    return pd.concat([forward, reverse]).sort_index(kind="stable").reset_index(drop=True)


def _find_opposites(segments: pd.DataFrame) -> pd.Series:
    """Pair the two directions of a stretch, also where they come as two one-way lines."""
    opposite = np.full(len(segments), -1)
    reverse = np.flatnonzero(segments["is_reverse"])
    opposite[reverse], opposite[reverse - 1] = reverse - 1, reverse

    key = ["from_point", "to_point", "course"]
    one_way = segments.loc[segments["is_oneway"], key]
    one_way = one_way.assign(copy=one_way.groupby(key).cumcount()).reset_index()
    turned = one_way.rename(columns={"from_point": "to_point", "to_point": "from_point"})
    pairs = one_way.merge(turned, on=[*key, "copy"]).query("index_x != index_y")
    opposite[pairs["index_x"]] = pairs["index_y"]
    return pd.Series(opposite, dtype="Int64").mask(opposite < 0)


def _in_largest_part(from_node: Ints, to_node: Ints) -> Bools:
    """Mark the segments of the strongly connected part that has most of them."""
    count = max(from_node.max(), to_node.max()) + 1
    graph = coo_array((np.ones(len(from_node)), (from_node, to_node)), shape=(count, count))
    _, part = connected_components(graph, connection="strong")
    inside = part[from_node] == part[to_node]
    largest = np.bincount(part[from_node], weights=inside).argmax()
    connected: Bools = inside & (part[from_node] == largest)
    return connected
