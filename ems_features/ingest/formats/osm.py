"""OpenStreetMap extracts: reading their tagged shapes, and picking the roads, POIs, stations and hospitals.

osmium is imported on use, since loading a config imports this module.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ems_features.errors import InputError
from ems_features.geo import LocalPlane
from ems_features.ingest.formats.batch import GEOMETRY, Batch, cause_of, raise_unchained
from ems_features.ingest.parsing.columns import plain_name
from ems_features.ingest.parsing.road_tags import ROAD_TAGS
from ems_features.ingest.settings import SourceSettings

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


LEFT_OUT = "osm_left_out"
"""The column that is filled for the sites that should not be used."""

POI_TAGS: dict[str, bool | str | list[str]] = {
    **dict.fromkeys(("amenity", "healthcare", "shop", "tourism", "leisure", "office"), True),
    "railway": ["station", "halt", "tram_stop"],
    "aeroway": ["aerodrome", "terminal", "heliport"],
    "highway": ["bus_stop"],
}
# Mapped by the thousand, these would drown the places that people go to.
_FURNITURE = frozenset(
    """bench waste_basket waste_disposal parking_space parking_entrance bicycle_parking drinking_water
    vending_machine telephone post_box grit_bin hunting_stand shelter clock bbq picnic_table
    swimming_pool information vacant no""".split()  # noqa: SIM905
)
_SAME_SITE_M = 60
_SAME_NAME_M = 500
_MIN_AMBULANCE_STATIONS = 3
_MIN_AMBULANCE_SHARE = 0.2


class _Kind(NamedTuple):
    keys: Sequence[str]
    is_wanted: Callable[[Tags], bool]
    description: str


def _poi_tag(tags: Tags) -> str | None:
    for key, wanted in POI_TAGS.items():
        if key in tags and (tags[key] in wanted if isinstance(wanted, list) else tags[key] not in _FURNITURE):
            return f"{key}={tags[key]}"
    return None


def _is_ambulance_station(tags: Tags) -> bool:
    return "ambulance_station" in (tags.get("emergency"), tags.get("amenity"))


def _is_station(tags: Tags) -> bool:
    return _is_ambulance_station(tags) or tags.get("amenity") == "fire_station"


def _is_hospital(tags: Tags) -> bool:
    return "hospital" in (tags.get("amenity"), tags.get("healthcare"))


_KINDS = {
    "pois": _Kind(tuple(POI_TAGS), lambda tags: _poi_tag(tags) is not None, "shop, amenity or other POI"),
    "stations": _Kind(("amenity", "emergency"), _is_station, "ambulance or fire station"),
    "hospitals": _Kind(("amenity", "healthcare"), _is_hospital, "hospital that may take emergencies"),
}


def read_osm(file: Path, source: str, settings: SourceSettings) -> Batch:
    """Return the extract's rows for one input, with a column for each tag that the settings name."""
    named = [name for name in (*settings.keep, *settings.columns.values()) if isinstance(name, str) and name]
    if source == "roads":
        batch = read_highways(file, ["highway", "oneway", "name", *ROAD_TAGS, *named])
        if not batch.table.num_rows:
            raise InputError(f"{file} has no way with a `highway` tag. Use an extract that has the roads.")
        return batch
    if source not in _KINDS:
        raise InputError(f"{file} is a map, and holds no {source}. Correct `{source}.path`.")
    kind, keys = _KINDS[source], ["name", *named]
    elements = read_elements(file, kind.keys, kind.is_wanted)
    if not elements:
        raise InputError(describe_missing(file, source))
    if source == "pois":
        categories = [_poi_tag(element.tags) for element in elements]
        return to_batch(elements, keys, {"category": categories}, note="taken from OpenStreetMap")
    sites = _same_sites(elements)
    is_used, note = _choose_stations(sites, settings) if source == "stations" else _choose_hospitals(sites)
    # Each element becomes a copy of its site, so that the reader counts it as merged.
    rows = [_as_one(site) for site in sites for _ in site]
    left_out = [None if used else "yes" for site, used in zip(sites, is_used, strict=True) for _ in site]
    return to_batch(rows, keys, {LEFT_OUT: left_out}, note=note)


def extract_has(file: Path, source: str) -> bool:
    """Return whether an extract can supply the POIs, stations or hospitals. An unreadable one cannot."""
    try:
        status = file.stat()
        return _has(file, source, (status.st_mtime_ns, status.st_size))
    except (OSError, InputError):
        return False  # reading the roads will say what is wrong


def describe_missing(file: Path, source: str) -> str:
    """Return what to tell the user of an extract that has none of a kind."""
    return f"{file.name} has no {_KINDS[source].description}. Name a file of them with `{source}.path`."


@functools.lru_cache
def _has(file: Path, source: str, version: tuple[int, int]) -> bool:
    kind = _KINDS[source]

    def is_usable(tags: Tags) -> bool:
        return kind.is_wanted(tags) and (source != "hospitals" or tags.get("emergency") != "no")

    return has_element(file, kind.keys, is_usable)


def _same_sites(elements: Sequence[Element]) -> list[list[Element]]:
    """Group the node, buildings and grounds of each site, the largest first."""
    shapes = np.array([element.shape for element in elements], dtype=object)
    shapes = LocalPlane.around_shapes(shapes).project(shapes)
    one, other = shapely.STRtree(shapes).query(shapes, "dwithin", _SAME_NAME_M)
    names = np.array([_name(element) for element in elements])
    gap_m = shapely.distance(shapes[one], shapes[other])
    # As "North Fire Station" and "North Fire Station Number 5" are.
    is_namesake = np.strings.startswith(names[other], names[one]) & (names[one] != "")
    is_same = is_namesake | (gap_m <= _SAME_SITE_M)
    links = coo_array((np.ones(is_same.sum()), (one[is_same], other[is_same])), shape=(len(names),) * 2)
    count, site = connected_components(links, directed=False)
    sites: list[list[Element]] = [[] for _ in range(count)]
    for row in np.argsort(-shapely.area(shapes), kind="stable"):
        sites[site[row]].append(elements[row])
    return sites


def _name(element: Element) -> str:
    return plain_name(element.tags.get("name", ""))


def _as_one(site: Sequence[Element]) -> Element:
    """Return a site as one element: its part that takes emergencies, or else its largest, with all tags."""
    parts = sorted(site, key=lambda part: part.tags.get("emergency") not in ("yes", "ambulance_station"))
    return parts[0]._replace(tags={key: tag for part in reversed(parts) for key, tag in part.tags.items()})


def _choose_stations(sites: Sequence[Sequence[Element]], settings: SourceSettings) -> tuple[list[bool], str]:
    is_ambulance = [any(_is_ambulance_station(part.tags) for part in site) for site in sites]
    ambulance, fire = sum(is_ambulance), len(sites) - sum(is_ambulance)
    if settings.keep:
        return [True] * len(sites), "the stations are those in OpenStreetMap that pass `keep`"
    if not fire or ambulance >= max(_MIN_AMBULANCE_STATIONS, _MIN_AMBULANCE_SHARE * fire):
        return is_ambulance, "the stations are OpenStreetMap's ambulance stations, which may not be all"
    return [True] * len(sites), (
        f"OpenStreetMap has too few ambulance stations ({ambulance}), so its fire stations ({fire}) stand "
        "in; name a file of the real ones with `stations.path`"
    )


def _choose_hospitals(sites: Sequence[Sequence[Element]]) -> tuple[list[bool], str]:
    answers = [_takes_emergencies(site) for site in sites]
    note = "the hospitals are OpenStreetMap's, less those tagged emergency=no"
    if unknown := answers.count(None):
        note += f"; {unknown} of them do not say whether they take emergencies, and are assumed to"
    return [answer is not False for answer in answers], note


def _takes_emergencies(site: Sequence[Element]) -> bool | None:
    if any(part.tags.get("emergency") == "yes" for part in site):
        return True
    # A clinic of another name in the grounds does not speak for the hospital.
    name = _name(_as_one(site))
    own_parts = [part for part in site if _name(part).startswith(name) or name.startswith(_name(part))]
    return False if any(part.tags.get("emergency") == "no" for part in own_parts) else None
