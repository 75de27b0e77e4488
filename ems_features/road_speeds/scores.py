"""Which drives are held out, and how far routed times are from theirs."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Bools
from ems_features.road_speeds.settings import SpeedSettings

METHODS = ("learned", "class_speeds")
ALL = "all"

_DISTANCES_KM = (0, 1, 2, 4, 8, 16, np.inf)
_COLUMNS = ("method", "period", "distance", "drives", "mean_recorded_s", "mean_error_s", "mape", "bias")


class HeldOut(NamedTuple):
    """The drives kept from fitting."""

    is_held_out: Bools
    basis: str
    """'vehicles', or 'latest_drives' where no vehicle can be spared."""


def hold_out(drives: pd.DataFrame, settings: SpeedSettings) -> HeldOut:
    """Whole vehicles, evenly from busiest to quietest, unless their drives are too many or too few."""
    counts = drives["vehicle_id"].value_counts().sort_index().sort_values(ascending=False, kind="stable")
    wanted = max(1, round(settings.held_out_share * len(counts)))
    vehicles = counts.index[(2 * np.arange(wanted) + 1) * len(counts) // (2 * wanted)] if len(counts) else []
    is_held_out = drives["vehicle_id"].isin(vehicles).to_numpy()
    if settings.held_out_share / 4 * len(drives) <= is_held_out.sum() <= len(drives) * 0.6:
        return HeldOut(is_held_out, "vehicles")
    is_late = drives["depart_at"].rank(method="first") > np.ceil((1 - settings.held_out_share) * len(drives))
    return HeldOut(is_late.to_numpy(), "latest_drives")


def error_table(drives: pd.DataFrame, periods: Sequence[str]) -> pd.DataFrame:
    """Score the drives' column `<method>_s` for each method: overall, by period and by distance."""
    rows = []
    for method in METHODS:
        for period, distance, part in _parts(drives, periods):
            if len(part):
                recorded_s = part["recorded_s"]
                error_s = part[f"{method}_s"] - recorded_s
                errors = error_s.mean(), (error_s.abs() / recorded_s).mean(), error_s.sum() / recorded_s.sum()
                rows.append((method, period, distance, len(part), recorded_s.mean(), *errors))
    return pd.DataFrame(rows, columns=list(_COLUMNS))


def _parts(drives: pd.DataFrame, periods: Sequence[str]) -> Iterator[tuple[str, str, pd.DataFrame]]:
    yield ALL, ALL, drives
    if len(periods) > 1:
        for index, name in enumerate(periods):
            yield name, ALL, drives[drives["period"] == index]
    for low, high in pairwise(_DISTANCES_KM):
        name = f"{low}-{high} km" if np.isfinite(high) else f"over {low} km"
        yield ALL, name, drives[(drives["straight_m"] / 1000).between(low, high, inclusive="left")]
