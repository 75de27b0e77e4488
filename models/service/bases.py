"""Finding whether units have bases, and which, from the drives that they made after a long idle spell."""

import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats, Ints
from models.service.slopes import SHORTEST_S, fit_slopes
from models.simulator.service_times import LEAST_RECORDS

LONG_IDLE_S = 2700
"""Time enough for a break and the drive back to a station."""

LEAST_DRIVES = 8
"""A unit with fewer is given its likeliest base, but its drives do not count as having a known start."""

_WORST_ERROR = 1.0


def find_bases(unit: Ints, rank: Ints, routed_s: Floats, drive_s: Floats, unit_count: int) -> Ints | None:
    """Each unit's base, or None where units have none. `routed_s` is [drive, station].

    Bases found on half of the drives must predict the other half clearly better than the call's place alone
    does, or else about as well while each unit's calls lie near its base, as in a rural district.
    """
    if routed_s.shape[1] == 1:
        return np.zeros(unit_count, dtype=np.int64)
    usable = drive_s >= SHORTEST_S
    unit, rank, routed_s, drive_s = unit[usable], rank[usable], routed_s[usable], drive_s[usable]
    if len(unit) < LEAST_RECORDS:
        return None
    is_even, base = pd.Series(unit).groupby(unit).cumcount().to_numpy() % 2 == 0, np.zeros_like(unit)
    for half in (is_even, ~is_even):
        found = _likeliest(unit[half], rank[half], routed_s[half], drive_s[half], unit_count)
        base[~half] = found[unit[~half]]
    from_base_s, ranked_s = routed_s[np.arange(len(unit)), base], np.sort(routed_s, axis=1)
    place = [ranked_s[:, 0], ranked_s[:, :3].mean(axis=1), ranked_s.mean(axis=1)]
    ratio = _unexplained(drive_s, rank, [from_base_s]) / _unexplained(drive_s, rank, place)
    is_local = from_base_s.mean() < 0.8 * routed_s.mean(axis=0)[base].mean()
    has_bases = ratio < 0.85 or (ratio < 1.05 and is_local)
    return _likeliest(unit, rank, routed_s, drive_s, unit_count) if has_bases else None


def _likeliest(unit: Ints, rank: Ints, routed_s: Floats, drive_s: Floats, unit_count: int) -> Ints:
    """Start from the station amid a unit's calls, and alternate between the line and the bases."""

    def best(cost: Floats) -> Ints:
        by_unit = pd.DataFrame(cost).groupby(unit).sum().reindex(range(unit_count))
        return np.asarray(by_unit.fillna(pd.Series(routed_s.mean(axis=0))).to_numpy().argmin(axis=1))

    bases = best(routed_s)
    for _ in range(3):
        line = fit_slopes(
            routed_s[np.arange(len(unit)), bases[unit]], drive_s, rank, int(rank.max(initial=0)) + 1
        )
        expected_s = np.maximum(line.fixed_s[rank, None] + line.factor[rank, None] * routed_s, 1)
        bases = best(np.minimum(np.log(drive_s[:, None] / expected_s) ** 2, _WORST_ERROR))
    return bases


def _unexplained(drive_s: Floats, rank: Ints, predictors_s: list[Floats]) -> float:
    """The mean squared error of a regression of logarithms, with a level for each priority."""
    levels: Bools = rank[:, None] == np.unique(rank)
    inputs = np.column_stack([levels, *(np.log(one + 60) for one in predictors_s)])
    errors = np.log(drive_s) - inputs @ np.linalg.lstsq(inputs, np.log(drive_s))[0]
    return float(np.minimum(errors**2, _WORST_ERROR).mean()) + 1e-9
