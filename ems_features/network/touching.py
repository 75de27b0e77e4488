"""T-junctions that a layer draws without a shared vertex."""

import numpy as np
import shapely

from ems_features.arrays import Bools, Floats, Ints

# Narrower than any road, so a dead end this close to a centre line is on that road.
_TOUCH_M = 0.5
_SAME_VERTEX_M = 0.02
# In a layer whose junctions all have a vertex, about one dead end in a thousand is that close by chance,
# above a tunnel or under a bridge. Where so few are, only those that lie right on the line are joined.
_CHANCE_SHARE = 0.005
_ON_LINE_M = 0.05


def join_touching_ends(
    lon_lat: Floats, x_y: Floats, line: Ints, dead_ends: Ints, *, is_motorway: Bools, is_street: Bools
) -> tuple[Floats, Ints]:
    """Move each dead end that touches the side of a line onto it, and give that line a vertex there.

    `x_y` has the vertices in metres, `dead_ends` indexes them, and the flags are by line. Returns the new
    `lon_lat` and `line`.
    """
    lon_lat = lon_lat.copy()
    numbers, starts, position = np.unique(line, return_index=True, return_inverse=True)
    stops = np.append(starts[1:], len(line))
    shapes = shapely.linestrings(x_y, indices=position)
    end, side = shapely.STRtree(shapes).query(shapely.points(x_y[dead_ends]), "dwithin", _TOUCH_M)
    end = dead_ends[end]
    is_other = (position[end] != side) & (shapely.length(shapes[position[end]]) > 2 * _TOUCH_M)
    # A street that stops at a motorway is under it or over it.
    is_level = ~(is_motorway[numbers[side]] & is_street[line[end]])
    end, side = end[is_other & is_level], side[is_other & is_level]
    gap_m = shapely.distance(shapely.points(x_y[end]), shapes[side])
    nearest_first = np.argsort(gap_m, kind="stable")
    if len(np.unique(end)) < _CHANCE_SHARE * len(dead_ends):
        nearest_first = nearest_first[gap_m[nearest_first] <= _ON_LINE_M]

    junctions: dict[int, Floats] = {}
    added: list[tuple[float, Floats]] = []
    for vertex, touched in zip(end[nearest_first], side[nearest_first], strict=True):
        step, share = _foot(x_y[starts[touched] : stops[touched]], x_y[vertex])
        before = starts[touched] + step
        # All the lines touched, such as a road's two directions, get the spot found on the nearest.
        spot = junctions.setdefault(vertex, lon_lat[before] * (1 - share) + lon_lat[before + 1] * share)
        added.append((before + 0.25 + share / 2, spot))
    for vertex, spot in junctions.items():
        lon_lat[vertex] = spot
    places = np.append(np.arange(len(line)), [place for place, _ in added])
    order = np.argsort(places, kind="stable")
    return np.vstack([lon_lat, *(spot for _, spot in added)])[order], line[places[order].astype(np.int64)]


def _foot(course: Floats, spot: Floats) -> tuple[int, float]:
    """Return the step of a line that is nearest to a spot, and how far along that step."""
    steps, to_spot = np.diff(course, axis=0), spot - course[:-1]
    lengths_m = np.maximum(np.hypot(*steps.T), 1e-9)
    shares = np.clip((to_spot * steps).sum(axis=1) / lengths_m**2, 0, 1)
    step = int(np.hypot(*(to_spot - shares[:, None] * steps).T).argmin())
    share = float(shares[step])
    return step, round(share) if min(share, 1 - share) * lengths_m[step] < _SAME_VERTEX_M else share
