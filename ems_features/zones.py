"""Zones: the H3 cells by which places are grouped for travel times and demand."""

import geopandas as gpd
import h3
import numpy as np
import shapely
from numpy.typing import ArrayLike
from pydantic import Field

from ems_features.arrays import Texts
from ems_features.geo import WGS84
from ems_features.settings import Settings

_METRES_PER_DEGREE = 111_320
_SAMPLES_PER_CELL_EDGE = 20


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
    step_m = h3.average_hexagon_edge_length(settings.resolution, unit="m") / _SAMPLES_PER_CELL_EDGE
    along_roads = shapely.get_coordinates(shapely.segmentize(roads.to_numpy(), step_m / _METRES_PER_DEGREE))
    road_lon, road_lat = along_roads.T
    ids = sorted(
        {*zone_ids(road_lon, road_lat, settings.resolution), *zone_ids(lon, lat, settings.resolution)}
    )
    centre_lat, centre_lon = np.array([h3.cell_to_latlng(cell) for cell in ids]).T
    return gpd.GeoDataFrame(
        {"zone_id": ids, "lon": centre_lon, "lat": centre_lat},
        geometry=[shapely.Polygon(np.fliplr(h3.cell_to_boundary(cell))) for cell in ids],
        crs=WGS84,
    )
