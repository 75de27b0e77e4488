"""A place's name to an OpenStreetMap extract of its roads, POIs, hospitals and stations."""

import hashlib
import re
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import geopandas as gpd
import shapely

from ems_features.errors import InputError
from ems_features.ingest.formats.osm_inputs import POI_TAGS

# Roads just outside the boundary carry trips between places inside it.
_MARGIN_M = 1000
_MAX_AREA_KM2 = 25_000
_MAX_TILES = 40
_NAME_LENGTH = 50
_KINDS = ("node", "way", "relation")

_Elements = Mapping[tuple[str, int], Mapping[str, Any]]


def download_place(name: str, folder: Path) -> Path:
    """Return the extract of a place in the folder, downloading it unless it is already there."""
    file = folder / f"{_file_stem(name)}.osm.pbf"
    if file.is_file():
        return file
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".download-") as scratch:
            partial = Path(scratch, "extract.osm.pbf").absolute()
            _write(_fetch(name), partial)
            partial.replace(file)
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot write {file}: {error}. Choose another folder, or make room.") from error
    return file


def _file_stem(name: str) -> str:
    stem = "-".join(re.findall(r"\w+", name.casefold()))
    if not stem:
        raise InputError(f'{name!r} names no place. Write it like "Vaduz, Liechtenstein".')
    if len(stem) <= _NAME_LENGTH:
        return stem
    return f"{stem[:_NAME_LENGTH]}-{hashlib.sha256(stem.encode()).hexdigest()[:8]}"


def _fetch(name: str) -> _Elements:
    # OSMnx's public functions return graphs and frames, which have lost the tags and nodes that we need.
    from osmnx import _overpass

    from ems_features.ingest.map_servers import OTHER_WAY, map_servers

    elements: dict[tuple[str, int], Mapping[str, Any]] = {}
    with map_servers() as servers:
        full_name, boundary = servers.boundary(name)
        tiles = _tiles(full_name, boundary, remedy=f"Name a smaller place, or {OTHER_WAY}.")
        for number, tile in enumerate(tiles, 1):
            print(f"Downloading {full_name}, part {number} of {len(tiles)}.", file=sys.stderr)
            roads = f'{_overpass._make_overpass_settings()};(way["highway"](poly:{tile!r});>;);out;'
            places = _overpass._create_overpass_features_query(
                tile, {**POI_TAGS, "emergency": ["ambulance_station"]}
            )
            for query in (roads, places):
                for element in servers.elements(query):
                    key = element["type"], element["id"]
                    elements[key] = {**elements.get(key, {}), **element}
    if not any(kind == "way" and "highway" in way.get("tags", {}) for (kind, _), way in elements.items()):
        raise InputError(
            f"Overpass has no roads in {full_name}. If that is not the place meant, name it more fully."
        )
    return elements


def _tiles(name: str, boundary: shapely.Geometry, *, remedy: str) -> list[str]:
    """Return outlines as Overpass takes them. Each island has its own, which leaves out the sea between."""
    from osmnx import _overpass

    islands = gpd.GeoSeries(shapely.get_parts(boundary), crs="EPSG:4326")
    if (area_km2 := islands.to_crs("EPSG:6933").area.sum() / 1e6) > _MAX_AREA_KM2:
        raise InputError(f"{name} covers {area_km2:,.0f} km², and the limit is {_MAX_AREA_KM2:,}. {remedy}")
    centre = islands.iloc[shapely.area(islands.to_numpy()).argmax()].centroid
    flat = islands.to_crs(f"+proj=aeqd +lon_0={centre.x} +lat_0={centre.y} +datum=WGS84")
    widened = flat.simplify(_MARGIN_M / 10).buffer(_MARGIN_M).union_all().simplify(_MARGIN_M / 5)
    areas = gpd.GeoSeries(shapely.get_parts(widened), crs=flat.crs).to_crs("EPSG:4326")
    tiles = [tile for area in areas for tile in _overpass._make_overpass_polygon_coord_strs(area)]
    if len(tiles) > _MAX_TILES:
        raise InputError(f"{name} would come in {len(tiles)} parts, and the limit is {_MAX_TILES}. {remedy}")
    return tiles


def _write(elements: _Elements, file: Path) -> None:
    import osmium
    from osmium.osm.mutable import Node, Relation, Way

    with osmium.SimpleWriter(str(file)) as writer:
        for kind, number in sorted(elements, key=lambda key: (_KINDS.index(key[0]), key[1])):
            element = elements[kind, number]
            tags = element.get("tags", {})
            if kind == "node":
                writer.add_node(Node(id=number, tags=tags, location=(element["lon"], element["lat"])))
            elif kind == "way":
                writer.add_way(Way(id=number, tags=tags, nodes=element["nodes"]))
            else:
                members = [(part["type"][0], part["ref"], part["role"]) for part in element["members"]]
                writer.add_relation(Relation(id=number, tags=tags, members=members))
