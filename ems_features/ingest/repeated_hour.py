"""Telling the two passes of the hour that repeats when clocks go back, in traces stamped with local time."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ems_features.arrays import Bools
from ems_features.ingest.times import Instants


def resolve_repeated_hour(rows: pd.DataFrame, begun_inside: Collection[int]) -> Instants:
    """Each row's instant: in the second pass once its vehicle's clock has jumped back.

    `rows` are in the order of their files, with `recorded_at` in the first pass. Only a file that begins
    inside the hour carries on from the files before it; any other may be a second export of the same night.
    """
    instants: Instants = rows["recorded_at"].to_numpy()
    positions = np.flatnonzero(rows["repeats_after_s"])
    if not len(positions):
        return instants
    doubtful = rows.iloc[positions].set_axis(positions)
    instants = instants.copy()
    for _, night in doubtful.groupby(["vehicle_id", instants[positions].astype("datetime64[M]")]):
        second = night[_is_second_pass(night, begun_inside)]
        instants[second.index] += second["repeats_after_s"].to_numpy().astype("timedelta64[s]")
    return instants


def _is_second_pass(night: pd.DataFrame, begun_inside: Collection[int]) -> Bools:
    """For one vehicle's rows in one repeated hour."""
    jumps_back = night["recorded_at"].diff() < pd.Timedelta(seconds=-int(night["repeats_after_s"].max()) / 2)
    is_second: list[bool] = []
    seen: dict[tuple[object, ...], bool] = {}
    for file, rows in night.groupby("file"):
        fixes = list(rows[["recorded_at", "lon", "lat"]].itertuples(index=False, name=None))
        jumps_from_last_file, *jumps = jumps_back[rows.index]
        starts_in_second = False
        if file in begun_inside and is_second and not any(jumps):
            repeats = (seen[fix] for fix in fixes if fix in seen)
            starts_in_second = next(repeats, is_second[-1] or jumps_from_last_file)
        passes = (np.cumsum([starts_in_second, *jumps]) % 2 == 1).tolist()
        seen.update(zip(fixes, passes, strict=True))
        is_second += passes
    return np.array(is_second)
