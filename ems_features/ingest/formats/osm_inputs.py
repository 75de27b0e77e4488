"""Which elements of an OpenStreetMap extract are its roads, POIs, stations and hospitals."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ems_features.errors import InputError
from ems_features.geo import LocalPlane
from ems_features.ingest.formats import osm
from ems_features.ingest.formats.batch import Batch
from ems_features.ingest.formats.osm import Element, Tags
from ems_features.ingest.parsing.columns import plain_name
from ems_features.ingest.parsing.road_tags import ROAD_TAGS
from ems_features.ingest.settings import SourceSettings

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
        batch = osm.read_highways(file, ["highway", "oneway", "name", *ROAD_TAGS, *named])
        if not batch.table.num_rows:
            raise InputError(f"{file} has no way with a `highway` tag. Use an extract that has the roads.")
        return batch
    if source not in _KINDS:
        raise InputError(f"{file} is a map, and holds no {source}. Correct `{source}.path`.")
    kind, keys = _KINDS[source], ["name", *named]
    elements = osm.read_elements(file, kind.keys, kind.is_wanted)
    if not elements:
        raise InputError(describe_missing(file, source))
    if source == "pois":
        categories = [_poi_tag(element.tags) for element in elements]
        return osm.to_batch(elements, keys, {"category": categories}, note="taken from OpenStreetMap")
    sites = _same_sites(elements)
    is_used, note = _choose_stations(sites, settings) if source == "stations" else _choose_hospitals(sites)
    # Each element becomes a copy of its site, so that the reader counts it as merged.
    rows = [_as_one(site) for site in sites for _ in site]
    left_out = [None if used else "yes" for site, used in zip(sites, is_used, strict=True) for _ in site]
    return osm.to_batch(rows, keys, {LEFT_OUT: left_out}, note=note)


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

    return osm.has_element(file, kind.keys, is_usable)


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
