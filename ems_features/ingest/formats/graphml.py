"""A street graph saved by OSMnx to a row per edge."""

import bz2
import gzip
import zlib
from pathlib import Path
from typing import Any
from urllib.parse import quote
from xml.etree.ElementTree import ParseError

import numpy as np
import pyproj
import shapely

from ems_features.errors import InputError
from ems_features.ingest.formats.batch import Batch, cause_of, raise_unchained
from ems_features.ingest.formats.osm import NODE_IDS, Element, to_batch
from ems_features.ingest.parsing.road_tags import ROAD_TAGS
from ems_features.ingest.settings import SourceSettings

_OPENERS: dict[str, Any] = {".graphml": open, ".graphml.gz": gzip.open, ".graphml.bz2": bz2.open}


def is_graphml(path: Path) -> bool:
    """Return whether the name is that of a GraphML file."""
    return path.name.lower().endswith(tuple(_OPENERS))


def read_graphml(file: Path, settings: SourceSettings) -> Batch:
    """Return the edges, each drawn from its first node, with the directions that the graph gives them."""
    graph = _load(file)
    edges = [_edge(graph, *edge) for edge in graph.edges(data=True)]
    courses = [(start, end, shapely.to_wkb(edge.shape)) for start, end, edge in edges]
    backwards = {(end, start, shapely.to_wkb(shapely.reverse(edge.shape))) for start, end, edge in edges}
    # A directed graph has a two-way road twice. The reader of roads merges the two.
    is_two_way = [
        edge.tags.get("oneway", "").lower() not in ("true", "yes", "1")
        and (course in backwards or not graph.is_directed())
        for (_, _, edge), course in zip(edges, courses, strict=True)
    ]
    named = [name for name in (*settings.keep, *settings.columns.values()) if isinstance(name, str) and name]
    # The directions are settled, so no tag may change them again.
    keys = [key for key in ROAD_TAGS if not key.startswith(("oneway", "busway", "lanes"))]
    extra: dict[str, list[str | None]] = {
        "oneway": ["no" if both else "yes" for both in is_two_way],
        "length_m": [edge.tags.get("length") for _, _, edge in edges],
        NODE_IDS: [_node_ids(*edge) for edge in edges],
    }
    batch = to_batch([edge for _, _, edge in edges], ["highway", "name", *keys, *named], extra)
    return Batch(batch.table, batch.lines, crs=None if settings.crs else _crs(graph, file))


def _load(file: Path) -> Any:
    import networkx as nx

    opener = next(_OPENERS[end] for end in _OPENERS if file.name.lower().endswith(end))
    try:
        with opener(file, "rb") as stream:
            return nx.read_graphml(stream, force_multigraph=True)
    except (OSError, EOFError, zlib.error, ParseError, KeyError, ValueError, nx.NetworkXError) as error:
        raise_unchained(
            f"Cannot read {file} as GraphML: {cause_of(error)}. Save it again with `osmnx.save_graphml`."
        )


def _crs(graph: Any, file: Path) -> str | None:
    crs = graph.graph.get("crs")
    try:
        return pyproj.CRS(crs).to_wkt() if crs else None
    except pyproj.exceptions.CRSError:
        raise InputError(f"{file} names the unknown coordinate system {crs!r}. Set `roads.crs`.") from None


def _edge(graph: Any, start: str, end: str, data: dict[str, Any]) -> tuple[str, str, Element]:
    tags = {key: str(value) for key, value in data.items()}
    # An undirected graph stores an edge either way round, and OSMnx notes which is right.
    if not graph.is_directed() and (tags.get("from"), tags.get("to")) == (end, start):
        start, end = end, start
    return start, end, Element(tags.get("osmid", ""), tags, _line(graph.nodes[start], graph.nodes[end], tags))


def _line(start: dict[str, Any], end: dict[str, Any], tags: dict[str, str]) -> shapely.Geometry | None:
    try:
        ends = np.array([(node["x"], node["y"]) for node in (start, end)], dtype=float)
    except (KeyError, ValueError):
        return None
    if "geometry" not in tags:
        return shapely.linestrings(ends)
    line = shapely.from_wkt(tags["geometry"], on_invalid="ignore")
    if not isinstance(line, shapely.LineString) or line.is_empty:
        return None
    drawn_ends = shapely.get_coordinates(line)[[0, -1]]
    return line.reverse() if abs(drawn_ends[::-1] - ends).sum() < abs(drawn_ends - ends).sum() else line


def _node_ids(start: str, end: str, edge: Element) -> str:
    bends = ["*"] * (shapely.get_num_coordinates(edge.shape) - 2)
    return " ".join([quote(start), *bends, quote(end)])
