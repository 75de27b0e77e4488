"""What a place on the globe implies: its time zone, and the map grid that a file may be in."""

from datetime import datetime
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pyproj
from pyproj.aoi import AreaOfInterest
from pyproj.database import query_crs_info
from pyproj.enums import PJType

from ems_features.arrays import Floats

_MAX_GRIDS = 80
# Datums differ by up to a few hundred metres, and places are often rounded.
_SAME_PLACE_M = 300


def zone_at(lon: float, lat: float) -> str | None:
    """Return the time zone of a place; None on the high seas."""
    import tzfpy

    name = tzfpy.get_tz(lon, lat) if abs(lon) <= 180 and abs(lat) <= 90 else ""
    return name if not name.startswith("Etc/") and name in available_timezones() else None


def keeps_time_of(lon: float, lat: float, timezone: str) -> bool:
    """Return whether the clocks at a place show that zone's time, in winter and in summer."""
    found, year = zone_at(lon, lat), datetime.now(ZoneInfo(timezone)).year
    return found is not None and all(
        len({datetime(year, month, 15, tzinfo=ZoneInfo(name)).utcoffset() for name in (found, timezone)}) == 1
        for month in (1, 7)
    )


def matching_grid(x: Floats, y: Floats, lon: Floats, lat: Floats) -> tuple[str, str] | None:
    """Return the code and name of the projected system that best turns (lon, lat) into (x, y)."""
    here = AreaOfInterest(lon[0], lat[0], lon[0], lat[0])
    grids = query_crs_info("EPSG", [PJType.PROJECTED_CRS], here)
    grids.sort(key=lambda grid: grid.area_of_use.north - grid.area_of_use.south if grid.area_of_use else 180)
    errors_m = {}
    for grid in grids[:_MAX_GRIDS]:
        crs = pyproj.CRS.from_epsg(grid.code)
        try:
            east, north = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
        except pyproj.exceptions.ProjError:
            continue
        error_m = np.median(np.hypot(east - x, north - y)) * crs.axis_info[0].unit_conversion_factor
        if error_m < _SAME_PLACE_M:
            errors_m[f"EPSG:{grid.code}", grid.name] = error_m
    return min(errors_m, key=errors_m.__getitem__, default=None)
