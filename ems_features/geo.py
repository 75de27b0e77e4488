"""Distances and a local metric plane for longitudes and latitudes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import ArrayLike
from pyproj import Geod, Proj

from ems_features.arrays import Floats, Shapes

WGS84 = "EPSG:4326"
ELLIPSOID = Geod(ellps="WGS84")


def distance_m(lon_a: ArrayLike, lat_a: ArrayLike, lon_b: ArrayLike, lat_b: ArrayLike) -> Floats:
    """The shortest distance over the ellipsoid; the arguments broadcast."""
    ends = np.broadcast_arrays(*(np.asarray(part, dtype=float) for part in (lon_a, lat_a, lon_b, lat_b)))
    lon_a, lat_a, lon_b, lat_b = (end.ravel() for end in ends)
    return np.asarray(ELLIPSOID.inv(lon_a, lat_a, lon_b, lat_b)[2]).reshape(ends[0].shape)


@dataclass(frozen=True)
class LocalPlane:
    """Metres east and north of a centre, true to 0.01 % within 100 km of it."""

    lon: float
    lat: float

    @classmethod
    def around(cls, lon: ArrayLike, lat: ArrayLike) -> "LocalPlane":
        """Return the plane centred on the median of some places, which outliers cannot move."""
        return cls(float(np.median(np.asarray(lon))), float(np.median(np.asarray(lat))))

    @classmethod
    def around_shapes(cls, shapes: Shapes) -> "LocalPlane":
        """Return the plane centred on the median vertex of shapes in degrees."""
        return cls.around(*shapely.get_coordinates(shapes).T)

    @cached_property
    def _projection(self) -> Proj:
        # Unlike transverse Mercator, this stays finite for a stray on the far side of the globe.
        return Proj(proj="stere", lon_0=self.lon, lat_0=self.lat, ellps="WGS84")

    def to_metres(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Floats, Floats]:
        """Return metres east and north of the centre, in arrays of the arguments' shape."""
        x, y = self._projection(np.asarray(lon, dtype=float), np.asarray(lat, dtype=float))
        return np.asarray(x), np.asarray(y)

    def to_degrees(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Return the longitudes and latitudes of points given in metres on the plane."""
        lon, lat = self._projection(np.asarray(x, dtype=float), np.asarray(y, dtype=float), inverse=True)
        return np.asarray(lon), np.asarray(lat)

    def project(self, shapes: Shapes) -> Shapes:
        """Return shapes in degrees as shapes in metres on the plane."""
        return np.asarray(shapely.transform(shapes, self.to_metres, interleaved=False))
