"""`priority_list`: a free unit takes the first missing post of a list improved by local search."""

from functools import partial

import numpy as np

from ems_features.arrays import Ints
from models.policies import posts
from models.policies.compliance_table import draft_tables
from models.policies.method import Fit, Method, Parameters, each_fleet_size
from models.policies.shortlist import best_first
from models.policies.training import Training
from models.simulator.policy import Policy

_STEPS_PER_ROUND = 4
_NEARBY_STATIONS = 5


def improve(training: Training, stations: Ints, rng: np.random.Generator) -> Ints:
    """Each step screens a few changes. The best was partly lucky, so it must win again on fresh calls."""
    tuning, follow = training.settings.tuning, partial(_follow, training)
    for _ in range(_STEPS_PER_ROUND * tuning.rounds):
        changed = [neighbour(training, stations, rng) for _ in range(2 * tuning.pairs)]
        challenger = best_first(training, changed, follow, rng, effort=0.4)[0]
        stations = best_first(training, [stations, challenger], follow, rng)[0]
    return stations


def neighbour(training: Training, stations: Ints, rng: np.random.Generator) -> Ints:
    """The list with one post at another rank, or at a nearby station that has room."""
    rank, world = int(rng.integers(len(stations))), training.world
    has_room = np.bincount(stations, minlength=world.station_count) < world.fleet.capacity
    has_room[stations[rank]] = False
    others = np.flatnonzero(has_room)
    rest = np.delete(stations, rank)
    if not len(others) or rng.random() < 0.5:
        return np.insert(rest, rng.integers(len(stations)), stations[rank])
    drive_s = world.geography.facility_s[world.geography.route_period, stations[rank], others]
    return np.insert(rest, rank, rng.choice(others[np.argsort(drive_s, kind="stable")[:_NEARBY_STATIONS]]))


def _follow(training: Training, stations: Ints) -> Policy:
    return posts.in_order(stations, training.world.station_count)


def _fit(training: Training, size: int) -> Fit:
    rng, follow = training.rng(f"priority list {size}"), partial(_follow, training)
    first = best_first(training, list(draft_tables(training, size).values()), follow, rng)[0]
    return Fit({"posts": improve(training, first, rng).astype(float)})


def build(training: Training, size: int, parameters: Parameters) -> Policy:
    return posts.in_order(parameters["posts"], training.world.station_count)


PRIORITY_LIST = Method(build, each_fleet_size(_fit), kind="simple")
