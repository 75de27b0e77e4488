"""Dynamic MEXCLP (Jagtenberg, Bhulai and van der Mei): the station where one more unit adds most coverage."""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import hot_kernel
from models.policies.home_stations import busy_fraction
from models.policies.method import Deployment, Fit, Kind, Method, Parameters, each_fleet_size
from models.policies.training import Training
from models.simulator.policy import Policy
from models.simulator.state import Board

# Not the fleet size: a live fleet or another roster may have more units than the policy was fitted for.
_MOST_IN_REACH = 1000


class CoverageAreas(NamedTuple):
    """Zones covered by the same stations are one area; they are `stations[first[a]:first[a+1]]`."""

    demand: Floats
    first: Ints
    stations: Ints
    worth: Floats
    """[k]: what a unit adds to the chance of cover when k others are in reach, (1 − q) · q^k."""


@hot_kernel
def by_added_coverage(board: Board, coverage: CoverageAreas, scores: Floats) -> None:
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
    return Fit(
        {
            "radius_s": np.array(training.coverage_radius_s),
            "busy_fraction": np.array(busy_fraction(training, size)),
        }
    )


def build(
    training: Training, size: int, parameters: Parameters, *, weighs_priorities: bool = False
) -> Policy:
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
