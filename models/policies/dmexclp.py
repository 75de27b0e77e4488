"""Dynamic MEXCLP (Jagtenberg, Bhulai and van der Mei): the station where one more unit adds most coverage.

`dmexclp` takes its radius from the target and measures the busy fraction. `dmexclp_tuned` tunes both.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import hot_kernel
from models.policies.home_stations import busy_fraction
from models.policies.method import Deployment, Fit, Kind, Method, Parameters, each_fleet_size
from models.policies.training import Training
from models.policies.tuning import SearchRange, best_first, trial_radii_s, tune
from models.simulator.policy import Policy
from models.simulator.state import Board

# Not the fleet size: a live fleet or another roster may have more units than the policy was fitted for.
_MOST_IN_REACH = 1000
# Two parameters need fewer calls to tune than a whole rule does, and this policy is slow to simulate.
_EFFORT = 0.4


class CoverageAreas(NamedTuple):
    """Zones covered by the same stations are one area; they are `stations[first[a]:first[a+1]]`."""

    demand: Floats
    first: Ints
    stations: Ints
    worth: Floats
    """[k]: what one more unit adds to the chance of cover when k others are in reach, (1 − q) · q^k."""


@hot_kernel
def by_added_coverage(board: Board, coverage: CoverageAreas, scores: Floats) -> None:
    """Score each station by the expected coverage that one more unit there adds."""
    for station in range(len(scores)):
        scores[station] = 0
    for area in range(len(coverage.demand)):
        covering = coverage.stations[coverage.first[area] : coverage.first[area + 1]]
        in_reach = 0
        for station in covering:
            in_reach += board.posted[station]
        added = coverage.demand[area] * coverage.worth[min(in_reach, len(coverage.worth) - 1)]
        for station in covering:
            scores[station] += added


def _fit(training: Training, size: int) -> Fit:
    radius_s, busy = training.coverage_radius_s, busy_fraction(training, size)
    return Fit({"radius_s": np.array(radius_s), "busy_fraction": np.array(busy)})


def build(
    training: Training, size: int, parameters: Parameters, *, weighs_priorities: bool = False
) -> Policy:
    """DMEXCLP for a fitted `radius_s` and `busy_fraction`, with demand optionally weighted by priority."""
    demand = training.weighted_zone_demand if weighs_priorities else training.zone_demand
    covers, area = np.unique(training.zone_drive_s <= parameters["radius_s"], axis=0, return_inverse=True)
    busy = float(parameters["busy_fraction"])
    coverage = CoverageAreas(
        demand=np.bincount(area.ravel(), demand).astype(float),
        first=np.r_[0, np.cumsum(covers.sum(axis=1))],
        stations=np.nonzero(covers)[1].copy(),
        worth=(1 - busy) * busy ** np.arange(_MOST_IN_REACH + 1),
    )
    return Policy(by_added_coverage, coverage, training.start(size))


_build_weighted = partial(build, weighs_priorities=True)


def _with_fewer_calls(training: Training) -> Training:
    tuning = training.settings.tuning
    fewer = tuning.model_copy(update={"calls": round(_EFFORT * tuning.calls)})
    return replace(training, settings=training.settings.model_copy(update={"tuning": fewer}))


def _fit_tuned(training: Training, size: int) -> Fit:
    """The cost has several dips along the radius, so a wide scan picks where the finer search starts."""
    build, rng = partial(_build_weighted, training, size), training.rng(f"dmexclp scan {size}")
    radii_s, busy = trial_radii_s(training, 2 * training.settings.tuning.pairs), busy_fraction(training, size)
    scan = [{"radius_s": np.array(radius_s), "busy_fraction": np.array(busy)} for radius_s in radii_s]
    scanned = best_first(training, scan, build, rng, effort=_EFFORT)[0]
    ranges = {
        "radius_s": SearchRange(float(scanned["radius_s"]), min(radii_s) / 2, max(radii_s) * 2),
        "busy_fraction": SearchRange(busy, 0.01, 0.95),
    }
    tuned = tune(_with_fewer_calls(training), ranges, build, f"dmexclp {size}")
    return Fit(best_first(training, [scan[0], scanned, tuned], build, rng, effort=2)[0])


DMEXCLP = Method(
    name="dmexclp",
    kind=Kind.BASELINE,
    deployment=Deployment.DYNAMIC,
    label="Live coverage",
    description="sends each free ambulance where it brings the most calls within reach",
    score_meaning="the rise in the expected share of calls that have a unit within reach",
    build=build,
    fit=each_fleet_size(_fit),
)

DMEXCLP_TUNED = Method(
    name="dmexclp_tuned",
    kind=Kind.SIMPLE,
    deployment=Deployment.DYNAMIC,
    label="Tuned live coverage",
    description="sends each free ambulance where it brings the most calls within a reach tuned to this "
    "region",
    score_meaning=DMEXCLP.score_meaning,
    build=_build_weighted,
    fit=each_fleet_size(_fit_tuned),
    fits_sizes_in_parallel=True,
)
