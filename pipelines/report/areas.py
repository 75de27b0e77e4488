"""Calls' zones, widened until no area can point to a household. No call's own place is ever read."""

import h3
import pandas as pd

LEAST_CALLS = 10
"""An area or a priority with fewer calls is not shown."""
# Cells of about 0.7 km² and 250 km². The config's zones may be as small as a building.
_FINEST, _COARSEST = 8, 5
_SHOWN_SHARE = 0.85


def uniform_areas(calls_by_zone: pd.Series, *, least_calls: int = LEAST_CALLS) -> pd.Series:
    """Map each zone to an H3 cell, all of one size, leaving out cells with fewer than `least_calls` calls.

    The size is the smallest at which most of the calls are still shown.
    """
    for resolution in _resolutions(calls_by_zone):
        areas = _busy_parents(calls_by_zone, resolution, least_calls)
        if calls_by_zone[areas.index].sum() >= _SHOWN_SHARE * calls_by_zone.sum():
            break
    return areas


def smallest_areas(calls_by_zone: pd.Series) -> pd.Series:
    """Each zone's smallest surrounding cell with enough calls. A zone that has none is left out."""
    found = pd.concat(
        [_busy_parents(calls_by_zone, resolution, LEAST_CALLS) for resolution in _resolutions(calls_by_zone)]
    )
    return found[~found.index.duplicated()]


def _resolutions(calls_by_zone: pd.Series) -> range:
    finest = min([_FINEST, *map(h3.get_resolution, calls_by_zone.index[:1])])
    return range(finest, min(finest, _COARSEST) - 1, -1)


def _busy_parents(calls_by_zone: pd.Series, resolution: int, least_calls: int) -> pd.Series:
    zones = calls_by_zone.index
    parents = pd.Series([h3.cell_to_parent(zone, resolution) for zone in zones], index=zones, dtype="str")
    return parents[calls_by_zone.groupby(parents).transform("sum") >= least_calls]
