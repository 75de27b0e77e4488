"""The time that other routes would have saved. Routes are chosen on half of the days, and timed on the rest.

A route chosen on noisy speeds collects the segments whose noise happens to be fast. Timed with the same
speeds, it is credited with that luck; timed with those of other days, it is not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Bools, Floats, Ints
from ems_features.local_time import wall_clock
from ems_features.network.router import Places, Router
from ems_features.network.routes import Routes
from ems_features.network.snapping import MAX_OPTIONS
from ems_features.progress import Progress, silent
from ems_features.road_speeds.drives import Driving
from models.intervals import estimate
from models.studies.rerouting.settings import ReroutingSettings


class Missions(NamedTuple):
    """Drives, with the routes that they took."""

    drives: pd.DataFrame
    """Rows of `Driving.drives`, with `recorded_s` for the route alone."""
    driven: Routes
    origins: Places
    destinations: Places


class Fold(NamedTuple):
    """The speeds and priorities learned from one half of the days."""

    router: Router
    priority_cost_s: Floats
    """NaN where the priority is unknown."""


def select_missions(
    driving: Driving, segments: pd.DataFrame, router: Router, settings: ReroutingSettings
) -> tuple[Missions, dict[str, int]]:
    """Return the drives that went straight from one place to another, and counts of the others by reason.

    Any route beats a loop or a cruise by far, which would say nothing about the route.
    """
    left_out: dict[str, int] = {}

    def leave_out(passes: pd.DataFrame, drives: pd.Series | pd.Index, reason: str) -> pd.DataFrame:
        is_left_out = passes["drive"].isin(drives)
        left_out[reason] = left_out.get(reason, 0) + passes["drive"][is_left_out].nunique()
        return passes[~is_left_out]

    passes = _whole_passes(driving.passes, segments)
    left_out["too short"] = len(driving.drives) - passes["drive"].nunique()
    passes = leave_out(passes, passes["drive"][_is_repeat(passes)], "with a loop or a U-turn")
    passes = leave_out(passes, passes["drive"][_is_unroutable(passes)], "wrong-way or unconnected")
    shuffled = pd.Index(np.random.default_rng(settings.seed).permutation(passes["drive"].unique()))
    passes = leave_out(passes, shuffled[settings.max_drives :], "not sampled")

    sample = _as_missions(driving.drives, passes, router)
    length_m = segments["length_m"].to_numpy(dtype=float)
    shortest_m = router.routes(sample.origins, sample.destinations, cost_s=length_m).total(length_m)
    is_detour = sample.driven.total(length_m) > settings.max_detour_ratio * shortest_m + 1e-6
    passes = leave_out(passes, sample.drives.index[is_detour], "with a detour")
    passes = leave_out(passes, sample.drives.index[shortest_m < settings.min_route_m], "too short")
    return _as_missions(driving.drives, passes, router), left_out


def _whole_passes(passes: pd.DataFrame, segments: pd.DataFrame) -> pd.DataFrame:
    """A drive's first and last passes cover only part of a segment, so its route runs between them."""
    is_inner = passes["drive"].duplicated() & passes["drive"].duplicated(keep="last")
    ends = segments[["from_node", "to_node", "is_connected"]]
    return passes.loc[is_inner, ["drive", "segment_id", "travel_s"]].join(ends, on="segment_id")


def _is_repeat(passes: pd.DataFrame) -> Bools:
    """Whether a pass ends at a node where its drive has been before."""
    first_node = passes.groupby("drive")["from_node"].transform("first")
    return np.asarray(passes.duplicated(["drive", "to_node"]) | (passes["to_node"] == first_node))


def _is_unroutable(passes: pd.DataFrame) -> Bools:
    """A pass the wrong way along a one-way street shows as a break in the chain of nodes."""
    is_break = passes["drive"].duplicated() & (passes["from_node"] != passes["to_node"].shift())
    return np.asarray(is_break | ~passes["is_connected"])


def _as_missions(drives: pd.DataFrame, passes: pd.DataFrame, router: Router) -> Missions:
    route, numbers = pd.factorize(passes["drive"])
    segment = passes["segment_id"].to_numpy(dtype=np.int64)
    first, last = passes.drop_duplicates("drive"), passes.drop_duplicates("drive", keep="last")
    return Missions(
        drives.loc[numbers].assign(recorded_s=np.bincount(route, passes["travel_s"])),
        Routes(route, segment, np.zeros(len(route)), np.ones(len(route)), np.zeros(len(numbers))),
        _at_nodes(router, first["from_node"].to_numpy(), first["segment_id"].to_numpy(), share=0),
        _at_nodes(router, last["to_node"].to_numpy(), last["segment_id"].to_numpy(), share=1),
    )


def _at_nodes(router: Router, node: Ints, segment: Ints, *, share: float) -> Places:
    """Snapping would let a new route start on the other carriageway, which the vehicle could not."""
    option_segment = np.full((len(node), MAX_OPTIONS), -1, dtype=np.int64)
    option_segment[:, 0] = segment
    return Places(
        lon=router.node_lon[node],
        lat=router.node_lat[node],
        off_road_m=np.zeros(len(node)),
        off_road_s=np.zeros(len(node)),
        node=node,
        option_segment=option_segment,
        option_share=np.full(option_segment.shape, float(share)),
        option_off_road_m=np.zeros(option_segment.shape),
    )


def number_days(depart_at: pd.Series, timezone: str) -> Ints:
    """Number the local days that have driving, from 0. Even days make the first half, and odd the second."""
    return np.asarray(pd.factorize(wall_clock(depart_at, timezone).normalize(), sort=True)[0])


def reroute(
    missions: Missions, halves: Sequence[Fold], length_m: Floats, *, progress: Progress = silent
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
