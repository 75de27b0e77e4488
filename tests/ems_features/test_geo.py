import numpy as np
import pytest

from ems_features.geo import LocalPlane, distance_m


def test_distances_on_the_ellipsoid_broadcast():
    degree_of_equator_m, equator_to_pole_m = 6_378_137 * np.pi / 180, 10_001_965.729
    assert distance_m(0, 0, [1, 0], [0, 90]) == pytest.approx([degree_of_equator_m, equator_to_pole_m])
    assert distance_m(179.5, 0, -179.5, 0) == pytest.approx(degree_of_equator_m)


@pytest.mark.parametrize("centre", [(-86.8, 36.2), (18.9, 69.6), (179.9, -16.8)])
def test_the_plane_is_true_within_100_km(centre):
    plane = LocalPlane(*centre)
    x, y = np.random.default_rng(0).uniform(-70_000, 70_000, (2, 200))
    lon, lat = plane.to_degrees(x, y)
    np.testing.assert_allclose(plane.to_metres(lon, lat), [x, y], atol=1e-3)
    true_m = distance_m(lon[1:], lat[1:], lon[:-1], lat[:-1])
    np.testing.assert_allclose(np.hypot(np.diff(x), np.diff(y)), true_m, rtol=1e-4)


def test_a_stray_neither_moves_the_plane_nor_leaves_it():
    lon, lat = [-86.8, -86.7, -86.9, 3.0, -86.8], [36.2, 36.1, 36.3, 0.0, 36.2]
    plane = LocalPlane.around(lon, lat)
    assert plane == LocalPlane(-86.8, 36.2)
    assert np.isfinite(plane.to_metres(lon, lat)).all()
