"""OpenStreetMap extracts to tagged shapes. osmium is imported on use, as loading a config imports this."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import shapely

from ems_features.errors import InputError
from ems_features.ingest.formats.batch import GEOMETRY, Batch, cause_of, raise_unchained

Tags: TypeAlias = Mapping[str, str]

NODE_IDS = "node_ids"
_FORMATS = {".pbf": "pbf", ".osm": "osm", ".osm.gz": "osm.gz", ".osm.bz2": "osm.bz2"}
_MAX_BYTES = 2_000_000_000
_MAX_WAYS = 3_000_000
_UNITS_PER_DEGREE = 10_000_000
_UNDEFINED = 2**31 - 1
_CLIP = "Cut the region out of it, as `osmium extract` does, or download a smaller extract."


class Element(NamedTuple):
    """A node, way or relation."""

    id: str
    tags: Tags
    shape: shapely.Geometry | None


class _Way(NamedTuple):
    id: int
    tags: Tags
    nodes: np.ndarray[Any, Any]
    """A row per node: its id, x and y."""


def is_osm(path: Path | str) -> bool:
    """Return whether the name is that of an OpenStreetMap extract."""
    return str(path).lower().endswith(tuple(_FORMATS))


def read_highways(file: Path, keys: Sequence[str]) -> Batch:
    """Return a row for each way with a `highway` tag: those tags, its line and the ids of its nodes.

    A way that leaves the extract keeps its stretches inside, and is never drawn across the gap.
    """
    import osmium

    with _reading(file):
        ways = _read_ways(file, _locate_nodes(file), osmium.filter.KeyFilter("highway"))
    elements, node_ids, clipped = [], [], 0
    for way in ways:
        runs = _located_runs(way.nodes)
        lines = [shapely.linestrings(run[:, 1:] / _UNITS_PER_DEGREE) for run in runs]
        shape = shapely.MultiLineString(lines) if len(lines) > 1 else next(iter(lines), None)
        elements.append(Element(str(way.id), way.tags, shape))
        node_ids.append(" ".join(str(node) for run in runs for node in run[:, 0].tolist()))
        clipped += sum(map(len, runs)) < len(way.nodes)
    note = f"{clipped:,} ways are cut short by the edge of the extract" if clipped else None
    return to_batch(elements, keys, {NODE_IDS: node_ids}, note=note)


def read_elements(file: Path, keys: Sequence[str], is_wanted: Callable[[Tags], bool]) -> list[Element]:
    """Return the wanted nodes, ways and relations among those that have one of the keys."""
    import osmium

    with _reading(file):
        points, members = [], {}
        for item in _scan(file, osmium.osm.NODE | osmium.osm.RELATION, osmium.filter.KeyFilter(*keys)):
            if not is_wanted(tags := dict(item.tags)):
                continue
            if item.is_relation():
                members[item.id] = tags, [part.ref for part in item.members if part.type == "w"]
            elif item.location.valid():
                points.append(Element(f"node/{item.id}", tags, shapely.Point(item.lon, item.lat)))
        locations = _locate_nodes(file)
        ways = _read_ways(file, locations, osmium.filter.KeyFilter(*keys), is_wanted)
        parts = {ref for _, refs in members.values() for ref in refs if ref > 0}
        outlines = _read_ways(file, locations, osmium.filter.IdFilter(parts)) if parts else []
    nodes_of = {way.id: way.nodes for way in outlines}
    areas = [Element(f"way/{way.id}", way.tags, _hull([way.nodes])) for way in ways] + [
        Element(f"relation/{number}", tags, _hull([nodes_of[ref] for ref in refs if ref in nodes_of]))
        for number, (tags, refs) in members.items()
    ]
    return points + [area for area in areas if area.shape is not None]


def has_element(file: Path, keys: Sequence[str], is_wanted: Callable[[Tags], bool]) -> bool:
    """Return whether there is any such element, reading no further than the first."""
    import osmium

    with _reading(file):
        found = _scan(file, osmium.osm.ALL, osmium.filter.KeyFilter(*keys))
        return any(is_wanted(dict(item.tags)) for item in found)


def to_batch(
    elements: Sequence[Element],
    keys: Sequence[str],
    extra: Mapping[str, Sequence[str | None]],
    *,
    note: str | None = None,
) -> Batch:
    """Return elements as rows, with a column for each of these tags."""
    text = {key: [element.tags.get(key) for element in elements] for key in keys}
    text |= {"id": [element.id for element in elements], **{name: list(extra[name]) for name in extra}}
    shapes = shapely.to_wkb(np.array([element.shape for element in elements], dtype=object))
    columns = {name: pa.array(cells, pa.string()) for name, cells in text.items()}
    table = pa.table({**columns, GEOMETRY: pa.array(shapes, pa.binary())})
    return Batch(table, np.arange(len(elements)) + 1, crs="EPSG:4326", note=note)


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    import osmium

    try:
        if (size := file.stat().st_size) > _MAX_BYTES:
            raise InputError(f"{file} has {size / 1e9:.1f} GB; the limit is {_MAX_BYTES / 1e9:g}. {_CLIP}")
        yield
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, IndexError, osmium.InvalidLocationError) as error:
        raise_unchained(
            f"Cannot read {file} as OpenStreetMap data: {cause_of(error)}. Check that the file is whole and "
            "that its ending fits its format, or download it again."
        )


def _open(file: Path) -> Any:
    import osmium

    name = file.name.lower()
    # Absolute, since libosmium would fetch a name that starts like a URL.
    return osmium.io.File(str(file.absolute()), next(_FORMATS[end] for end in _FORMATS if name.endswith(end)))


def _scan(file: Path, kinds: Any, *filters: Any) -> Iterator[Any]:
    import osmium

    processor: Any = osmium.FileProcessor(_open(file), kinds)
    for step in filters:
        processor.with_filter(step)
    return (item for item in processor if not item.deleted)


def _locate_nodes(file: Path) -> list[Any]:
    """Return the osmium handlers that give ways their nodes' places, read first as ways may precede nodes."""
    import osmium

    for way in _scan(file, osmium.osm.WAY):
        if any(node.location.valid() for node in way.nodes):
            return []  # as Overpass's `out geom` writes them
        break
    locations = osmium.NodeLocationsForWays(osmium.index.create_map("flex_mem"))
    locations.ignore_errors()
    with osmium.io.Reader(_open(file), osmium.osm.NODE) as reader:
        osmium.apply(reader, locations)
    return [locations]


def _read_ways(
    file: Path, locations: list[Any], selection: Any, is_wanted: Callable[[Tags], bool] = lambda tags: True
) -> list[_Way]:
    import osmium

    ways: list[_Way] = []
    for way in _scan(file, osmium.osm.WAY, selection, *locations):
        if is_wanted(tags := dict(way.tags)):
            nodes = np.array([(node.ref, node.x, node.y) for node in way.nodes], dtype=np.int64)
            ways.append(_Way(way.id, tags, nodes.reshape(-1, 3)))
        if len(ways) > _MAX_WAYS:
            raise InputError(f"{file} has more ways than the limit of {_MAX_WAYS:,}. {_CLIP}")
    # An editor numbers the nodes that it adds below zero, where libosmium's index has no room.
    if edited := [way.nodes for way in ways if way.nodes[:, 0].min(initial=0) < 0]:
        added = {n.id: (n.location.x, n.location.y) for n in _scan(file, osmium.osm.NODE) if n.id < 0}
        for node in (node for nodes in edited for node in nodes):
            node[1:] = added.get(node[0], node[1:])
    return ways


def _located_runs(nodes: np.ndarray[Any, Any]) -> list[np.ndarray[Any, Any]]:
    is_located = nodes[:, 1] != _UNDEFINED
    runs = [nodes] if is_located.all() else np.split(nodes, np.flatnonzero(np.diff(is_located)) + 1)
    return [run for run in runs if len(run) > 1 and run[0, 1] != _UNDEFINED]


def _hull(ways: Sequence[np.ndarray[Any, Any]]) -> shapely.Geometry | None:
    """Return the ways' convex hull, which unlike a polygon exists for open, clipped or tangled outlines."""
    nodes = np.concatenate([np.empty((0, 3)), *ways])
    nodes = nodes[nodes[:, 1] != _UNDEFINED]
    return shapely.multipoints(nodes[:, 1:] / _UNITS_PER_DEGREE).convex_hull if len(nodes) else None
