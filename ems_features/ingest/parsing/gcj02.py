"""GCJ-02, the shifted longitude and latitude of maps of mainland China, which PROJ does not know."""

import numpy as np

from ems_features.arrays import Floats

GCJ02 = "GCJ-02"

# The shift is defined in metres on Krasovsky's ellipsoid.
_SEMI_MAJOR_M = 6_378_245.0
_ECCENTRICITY_SQUARED = 0.006693421622965943


def gcj02_to_wgs84(lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
    """Undo the shift, to under a centimetre. Places outside China's bounding box were never shifted."""
    is_shifted = (lon > 72.004) & (lon < 137.8347) & (lat > 0.8293) & (lat < 55.8271)
    true_lon, true_lat = lon, lat
    for _ in range(3):  # the shift changes slowly, so each round gains two digits
        east_deg, north_deg = _shift_deg(true_lon, true_lat)
        true_lon, true_lat = lon - east_deg, lat - north_deg
    return np.where(is_shifted, true_lon, lon), np.where(is_shifted, true_lat, lat)


def _shift_deg(lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
    x, y = lon - 105, lat - 35
    ripple = _waves(x, {1 / 6: 20, 1 / 2: 20})
    east_m = 300 + x + 2 * y + 0.1 * x * x + 0.1 * x * y + 0.1 * np.sqrt(np.abs(x))
    east_m += ripple + _waves(x, {1: 20, 3: 40, 12: 150, 30: 300})
    north_m = -100 + 2 * x + 3 * y + 0.2 * y * y + 0.1 * x * y + 0.2 * np.sqrt(np.abs(x))
    north_m += ripple + _waves(y, {1: 20, 3: 40, 12: 160, 30: 320})
    flattening = 1 - _ECCENTRICITY_SQUARED * np.sin(np.radians(lat)) ** 2
    parallel_radius_m = _SEMI_MAJOR_M / np.sqrt(flattening) * np.cos(np.radians(lat))
    meridian_radius_m = _SEMI_MAJOR_M * (1 - _ECCENTRICITY_SQUARED) / flattening**1.5
    return np.degrees(east_m / parallel_radius_m), np.degrees(north_m / meridian_radius_m)


def _waves(degrees: Floats, heights: dict[float, float]) -> Floats:
    """Sum sine waves, given the height of each by its half wavelength."""
    return np.asarray(
        sum(2 / 3 * height * np.sin(np.pi * degrees / half) for half, height in heights.items())
    )
