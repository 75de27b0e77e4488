"""Zones: the H3 cells by which places are grouped for travel times and demand."""

import geopandas as gpd
import h3
import numpy as np
import shapely
from numpy.typing import ArrayLike
from pydantic import Field

from ems_features.arrays import Shapes, Texts
from ems_features.geo import WGS84
from ems_features.ingest.parsing.places import check_region_size
from ems_features.limits import MAX_ZONES, check_limit
from ems_features.settings import Settings

_METRES_PER_DEGREE = 111_320
_SAMPLES_PER_CELL_EDGE = 20
_SAMPLES_AT_ONCE = 100_000


class ZoneSettings(Settings):
    """How finely the region is divided."""

    resolution: int = Field(default=8, ge=4, le=11)
    """H3 resolution. Cells are about 2.4 km across at 7, 0.9 km at 8 and 0.35 km at 9."""


def zone_ids(lon: ArrayLike, lat: ArrayLike, resolution: int) -> Texts:
    """The H3 cell of each place, as text."""
    places = zip(np.ravel(lat).tolist(), np.ravel(lon).tolist(), strict=True)
    return np.array([h3.latlng_to_cell(y, x, resolution) for y, x in places], dtype=object)


def build_zones(
    roads: gpd.GeoSeries, lon: ArrayLike, lat: ArrayLike, settings: ZoneSettings
) -> gpd.GeoDataFrame:
    """The cells that the roads pass through or that hold one of the places, with centres, sorted by id.

    Roads are sampled at and between vertices, so only a cell whose very corner is clipped can be missed.
    """
    lines, resolution = roads.to_numpy(), settings.resolution
    check_region_size(lines)
    edge_deg = h3.average_hexagon_edge_length(resolution, unit="m") / _METRES_PER_DEGREE
    if shapely.length(lines).sum() / edge_deg > MAX_ZONES:
        _cells_along(lines, 2 * edge_deg, resolution)  # finds most of the cells, so refuses sooner
    cells = _cells_along(lines, edge_deg / _SAMPLES_PER_CELL_EDGE, resolution)
    ids = sorted(cells.union(zone_ids(lon, lat, resolution)))
    _check_count(len(ids), resolution)
    centre_lat, centre_lon = np.array([h3.cell_to_latlng(cell) for cell in ids]).T
    return gpd.GeoDataFrame(
        {"zone_id": ids, "lon": centre_lon, "lat": centre_lat},
        geometry=[shapely.Polygon(np.fliplr(h3.cell_to_boundary(cell))) for cell in ids],
        crs=WGS84,
    )


def _cells_along(lines: Shapes, step_deg: float, resolution: int) -> set[str]:
    """Take a few roads at a time, so that too many cells are refused before they fill the memory."""
    cells: set[str] = set()
    chunk = np.cumsum(shapely.length(lines)) // (step_deg * _SAMPLES_AT_ONCE)
    for some in np.split(lines, np.flatnonzero(np.diff(chunk)) + 1):
        lon, lat = shapely.get_coordinates(shapely.segmentize(some, step_deg)).T
        cells.update(zone_ids(lon, lat, resolution))
        _check_count(len(cells), resolution)
    return cells


def _check_count(zones: int, resolution: int) -> None:
    remedy = (
        "Lower `zones.resolution`, of which each step gives a seventh as many, or cut the roads to the region"
    )
    check_limit(zones, MAX_ZONES, what=f"The region at resolution {resolution}", unit="zones", remedy=remedy)
