"""Downloading a named place's roads, POIs, hospitals and stations as an OpenStreetMap extract.

Nominatim and Overpass are asked through OSMnx, with rate limits, retries and an overall deadline. OSMnx is
slow to import, so import this module only when a download is wanted.
"""

import hashlib
import os
import re
import socket
import sys
import tempfile
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import geopandas as gpd
import osmium
import osmnx
import requests
import shapely
from osmium.osm.mutable import Node, Relation, Way
from osmnx import _overpass
from osmnx._errors import InsufficientResponseError

from ems_features.errors import InputError
from ems_features.ingest.formats.osm import POI_TAGS

# Roads just outside the boundary carry trips between places inside it.
_MARGIN_M = 1000
_MAX_AREA_KM2 = 25_000
_MAX_TILES = 40
_NAME_LENGTH = 50
_KINDS = ("node", "way", "relation")

_Elements = Mapping[tuple[str, int], Mapping[str, Any]]

_Answer = TypeVar("_Answer")

_ATTEMPTS = 4
_FIRST_PAUSE_S = 15
_MAX_PAUSE_S = 300
_TIMEOUT_S = 180
_MAX_TOTAL_S = 1800
_BUSY_STATUSES = (429, 502, 503, 504)
_OTHER_WAY = "download an .osm.pbf extract of the region and give it with --roads"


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
    """Return a place's raw elements. OSMnx's public functions would drop tags and nodes that are needed."""

    elements: dict[tuple[str, int], Mapping[str, Any]] = {}
    with _map_servers() as servers:
        full_name, boundary = servers.boundary(name)
        tiles = _tiles(full_name, boundary, remedy=f"Name a smaller place, or {_OTHER_WAY}.")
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


class _BusyError(Exception):
    """A temporary failure, after which the request is tried again."""

    def __init__(self, cause: str, pause_s: float = 0) -> None:
        super().__init__(cause)
        self.pause_s = pause_s


class _MapServers:
    """A client of both servers for one download. Open it with `_map_servers`."""

    def __init__(self) -> None:
        self._deadline = time.monotonic() + _MAX_TOTAL_S

    def boundary(self, name: str) -> tuple[str, shapely.Geometry]:
        """Return the full name and the outline of the best match that has an outline."""
        found = self._with_retries("Nominatim", lambda: _geocode(name))
        return str(found["display_name"].iloc[0]), found.geometry.iloc[0]

    def elements(self, query: str) -> list[dict[str, Any]]:
        """Return the whole answer to an Overpass query."""
        return self._with_retries("Overpass", lambda: self._ask_overpass(query))

    def _ask_overpass(self, query: str) -> list[dict[str, Any]]:
        self._pause(_seconds_to_free_slot(), "Overpass has no free slot")
        answer = _overpass._overpass_request(OrderedDict(data=query))
        # A query that is cut off still has status 200, and a part of the elements.
        if "error" in (remark := answer.get("remark", "")):
            raise _BusyError(remark)
        return list(answer["elements"])

    def _with_retries(self, server: str, ask: Callable[[], _Answer]) -> _Answer:
        attempt = 0
        while True:
            try:
                return ask()
            except _BusyError as error:
                cause, pause_s = str(error), error.pause_s
            except requests.Timeout:
                cause, pause_s = f"no answer in {_TIMEOUT_S} s", 0
            except requests.exceptions.ChunkedEncodingError:
                cause, pause_s = "the answer broke off", 0
            except requests.RequestException as error:
                cause = str(error) if isinstance(error, requests.HTTPError) else "it cannot be reached"
                raise _failure(server, cause) from error
            except (ValueError, KeyError, TypeError) as error:
                raise _failure(server, "its answer is not the data asked for") from error
            attempt += 1
            if attempt == _ATTEMPTS:
                raise _failure(server, f"{cause}, in each of {_ATTEMPTS} attempts")
            self._pause(max(pause_s, _FIRST_PAUSE_S * 2 ** (attempt - 1)), f"{server} is busy ({cause})")

    def _pause(self, seconds: float, reason: str) -> None:
        if seconds > _MAX_PAUSE_S:
            raise InputError(
                f"{reason}, and asks for a wait of {seconds:,.0f} s. Try later, or {_OTHER_WAY}."
            )
        if time.monotonic() + seconds > self._deadline:
            raise InputError(
                f"The download has passed {_MAX_TOTAL_S // 60} minutes. Try later, or {_OTHER_WAY}."
            )
        if seconds:
            print(f"{reason}; waiting {seconds:.0f} s.", file=sys.stderr)
            time.sleep(seconds)


@contextmanager
def _map_servers() -> Iterator[_MapServers]:
    """Set OSMnx up for a download, and afterwards put back all that it shares with the process."""
    settings = osmnx.settings
    agent = f"ems-features/{version('ems-features')} (OSMnx {osmnx.__version__})"
    ours = {
        "nominatim_url": os.environ.get("EMS_NOMINATIM_URL") or settings.nominatim_url,
        "overpass_url": (os.environ.get("EMS_OVERPASS_URL") or settings.overpass_url).removesuffix(
            "/interpreter"
        ),
        "http_user_agent": agent,
        "http_referer": agent,
        "use_cache": False,
        "log_file": False,
        "doh_url_template": None,  # or a failed look-up of the server's name would go to a third party
        "requests_timeout": _TIMEOUT_S,
        # OSMnx would wait for a slot, and retry a refusal, without end.
        "overpass_rate_limit": False,
        "requests_kwargs": {**settings.requests_kwargs, "hooks": {"response": _raise_for_status}},
    }
    theirs, resolver = {key: getattr(settings, key) for key in ours}, socket.getaddrinfo
    vars(settings).update(ours)
    try:
        yield _MapServers()
    finally:
        vars(settings).update(theirs)
        socket.getaddrinfo = resolver  # OSMnx replaces it, to pin Overpass to one address


def _geocode(name: str) -> Any:
    try:
        return osmnx.geocode_to_gdf(name)
    except InsufficientResponseError as error:
        if error.__cause__:  # the answer was not JSON
            raise
        problem = "knows no place"
    except TypeError:
        problem = "has only a point, and no boundary, for"
    raise InputError(
        f"OpenStreetMap {problem} {name!r}. Name a city or county with its country, "
        f'as in "Vaduz, Liechtenstein", or {_OTHER_WAY}.'
    )


def _seconds_to_free_slot() -> int:
    """Read Overpass's status page, which some servers do not have."""
    settings = osmnx.settings
    try:
        page = requests.get(
            f"{settings.overpass_url.rstrip('/')}/status",
            headers={"User-Agent": settings.http_user_agent},
            timeout=30,
        ).text
    except requests.RequestException:
        return 0
    waits = [int(seconds) for seconds in re.findall(r"Slot available after: \S+ in (-?\d+) seconds", page)]
    return 0 if not waits or re.search(r"[1-9]\d* slots? available now", page) else max(min(waits), 0) + 1


def _raise_for_status(response: requests.Response, **_: Any) -> None:
    cause = f"status {response.status_code} {response.reason}"
    if response.status_code in _BUSY_STATUSES:
        retry_after = response.headers.get("Retry-After", "")
        raise _BusyError(cause, int(retry_after) if retry_after.isdecimal() else 0)
    if not response.ok:
        raise requests.HTTPError(cause)


def _failure(server: str, cause: str) -> InputError:
    return InputError(
        f"The download from {server} failed: {cause}. Check the connection and try later, name another "
        f"server in EMS_{server.upper()}_URL, or {_OTHER_WAY}."
    )
