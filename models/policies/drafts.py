"""Ranked lists of posts from the location programs, among which the simple methods choose by simulation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Bools, Floats, Ints
from models.policies import location_programs as programs
from models.policies.shortlist import best_first, trial_radii_s
from models.policies.training import Training
from models.simulator.policy import Policy

_BUSY_FRACTIONS = (0.3, 0.12, 0.5)
_FINALISTS = 3


class Program(NamedTuple):
    radius_s: float | None
    """None adds up the coverage at every radius, which is to minimise the expected drive."""
    busy_fraction: float


def draft_posts(training: Training, size: int, usual_level: int) -> dict[Program, Ints]:
    """The list of each program worth trying, solved roughly for `usual_level` units and then extended."""
    pairs = training.settings.tuning.pairs
    worth_trying = [
        Program(radius_s, busy)
        for radius_s in (None, *trial_radii_s(training, pairs))
        for busy in _BUSY_FRACTIONS[:pairs]
    ]
    return training.once(
        ("draft posts", size, usual_level),
        lambda: {
            program: _solve(training, size, usual_level, program, exactly=False) for program in worth_trying
        },
    )


def best_posts(
    training: Training,
    size: int,
    usual_level: int,
    follow: Callable[[Ints], Policy],
    rng: np.random.Generator,
) -> Ints:
    """The drafts that do best are solved exactly, and meet again."""
    drafts = draft_posts(training, size, usual_level)
    finalists = best_first(training, list(drafts), lambda program: follow(drafts[program]), rng)[:_FINALISTS]
    solved = [_solve(training, size, usual_level, program, exactly=True) for program in finalists]
    return best_first(training, solved, follow, rng, effort=2)[0]


def station_sets(training: Training, radius_s: float | None) -> tuple[Bools, Floats]:
    """The sets of stations and their weights, for a `Program` with that radius."""
    drive_s, demand = training.zone_drive_s, training.weighted_zone_demand
    return training.once(
        ("station sets", radius_s),
        lambda: (
            programs.nearest_sets(drive_s, demand)
            if radius_s is None
            else programs.covering_sets(drive_s <= radius_s, demand)
        ),
    )


def _solve(training: Training, size: int, usual_level: int, program: Program, *, exactly: bool) -> Ints:
    sets, capacity = station_sets(training, program.radius_s), training.world.fleet.capacity
    return programs.nested_posts(
        *sets, size, program.busy_fraction, capacity, usual_level=usual_level, exactly=exactly
    )
