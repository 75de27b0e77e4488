"""Choosing routes on one half of the days, and timing them on the other.

A route chosen on noisy speeds collects the segments whose noise happens to be fast. Timed with the same
speeds, it is credited with that luck; timed with those of other days, it is not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from ems_features.local_time import wall_clock
from ems_features.network.router import Router
from ems_features.progress import Progress, silent
from models.intervals import estimate
from models.rerouting.missions import Missions


class Half(NamedTuple):
    """What every other day's driving teaches."""

    router: Router
    priority_cost_s: Floats
    """NaN where the priority is unknown."""


def number_days(depart_at: pd.Series, timezone: str) -> Ints:
    """Number the local days that have driving, from 0. Even days make the first half, and odd the second."""
    return np.asarray(pd.factorize(wall_clock(depart_at, timezone).normalize(), sort=True)[0])


def reroute(
    missions: Missions, halves: Sequence[Half], length_m: Floats, *, progress: Progress = silent
) -> pd.DataFrame:
    """A row for each mission, way of routing and way of timing. The missions' `drives` need a `day`.

    A mission's new route is chosen on the half that its own day is not in.
    """
    day, period = (missions.drives[name].to_numpy(dtype=np.int64) for name in ("day", "period"))
    has_priority = all(np.isfinite(half.priority_cost_s).all() for half in halves)
    names = [*(["priority"] if has_priority else []), "fastest", "shortest"]
    jobs = [(name, parity) for name in names for parity in (0, 1)]
    parts = []
    for done, (name, parity) in enumerate(jobs, start=1):
        own, choosing, rows = halves[parity], halves[1 - parity], day % 2 == parity
        cost_s = {"priority": choosing.priority_cost_s, "fastest": None, "shortest": length_m}[name]
        ends = missions.origins.take(rows), missions.destinations.take(rows)
        routes = choosing.router.routes(*ends, period[rows], cost_s=cost_s)
        for timed_on, half in (("other_days", own), ("same_days", choosing)):
            times = missions.drives.loc[rows, ["day", "recorded_s"]].assign(
                route=name,
                timed_on=timed_on,
                driven_s=missions.driven.total(half.router.segment_s, period)[rows],
                rerouted_s=routes.total(half.router.segment_s, period[rows]),
            )
            parts.append(times)
        progress(done, len(jobs))
    return pd.concat(parts, ignore_index=True)


def summarise(times: pd.DataFrame) -> pd.DataFrame:
    """The rows of `study_rerouting`."""
    rows = []
    for (route, timed_on), part in times.groupby(["route", "timed_on"], sort=False):
        saving_s = (part["driven_s"] - part["rerouted_s"]).to_numpy()
        mean = estimate(saving_s, part["day"].to_numpy())
        rows.append(
            {
                "route": route,
                "timed_on": timed_on,
                "drives": len(part),
                "days": part["day"].nunique(),
                **{f"mean_{name}": part[name].mean() for name in ("recorded_s", "driven_s", "rerouted_s")},
                "mean_saving_s": mean.value,
                "mean_saving_low_s": mean.low,
                "mean_saving_high_s": mean.high,
                "median_saving_s": np.median(saving_s),
                "faster_share": np.mean(saving_s >= 1),
                "slower_share": np.mean(saving_s <= -1),
            }
        )
    return pd.DataFrame(rows)
