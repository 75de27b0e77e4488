"""A few compact areas with about equal numbers of calls, in which to compare response times."""

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from ems_features.geo import LocalPlane

_MAX_AREAS = 6
_CALLS_PER_AREA = 150


def station_areas(stations: pd.DataFrame, nearest: pd.Series) -> pd.Series:
    """Each call's area, given its `nearest` station's id; all empty where the calls are too few to divide.

    An area is a group of neighbouring stations, and has the name of the one with most calls.
    """
    stations = stations.assign(calls=stations["station_id"].map(nearest.value_counts())).dropna(
        subset="calls"
    )
    count = min(_MAX_AREAS, nearest.count() // _CALLS_PER_AREA, len(stations))
    if count < 2:
        return pd.Series(index=nearest.index, dtype="str")
    plane = LocalPlane.around(stations["lon"], stations["lat"])
    places, calls = (
        np.column_stack(plane.to_metres(stations["lon"], stations["lat"])),
        stations["calls"].to_numpy(),
    )
    names = stations["name"].mask(stations["name"].duplicated(keep=False), stations["station_id"]).to_numpy()
    areas = {
        station_id: names[group[calls[group].argmax()]]
        for group in _divide(np.arange(len(stations)), places, calls, count)
        for station_id in stations["station_id"].iloc[group]
    }
    return nearest.map(areas)


def _divide(group: Ints, places: Floats, calls: Floats, count: int) -> list[Ints]:
    """Cut a group across its longer side, and each part again, until there are `count`."""
    if count == 1 or len(group) == 1:
        return [group]
    group = group[np.argsort(places[group, np.ptp(places[group], axis=0).argmax()], kind="stable")]
    shares = calls[group].cumsum()[:-1] / calls[group].sum()
    cut = int(np.abs(shares - count // 2 / count).argmin()) + 1
    return _divide(group[:cut], places, calls, count // 2) + _divide(
        group[cut:], places, calls, count - count // 2
    )
