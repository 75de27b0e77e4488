"""Choosing a ranked list of posts: drafts from the location programs, improved by simulation.

One post's effect is about as small as the noise of a simulation, so trying changes one at a time wastes most
of the calls. Each round of `improve` instead runs a Plackett–Burman design: every simulation applies half of
many changes, and a change's effect is the mean cost with it less the mean cost without it.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import hadamard

from ems_features.arrays import Bools, Floats, Ints
from models.policies import location_programs as programs
from models.policies.training import Training
from models.policies.tuning import best_first, trial_radii_s
from models.simulator.policy import Policy

_BUSY_FRACTIONS = (0.3, 0.12, 0.5)
_FINALISTS = 3
Change: TypeAlias = dict[int, int]
"""The new station at each rank that it touches."""

_MOST_CHANGES = 15
_EFFORT = 1.5
_BUSY_FRACTION = 0.3
_SWAP_CHANCE = 0.2


class Program(NamedTuple):
    """The parameters of one location program."""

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
    """The best list by simulation. The most promising drafts are solved exactly, and compared again."""
    drafts = draft_posts(training, size, usual_level)
    finalists = best_first(training, list(drafts), lambda program: follow(drafts[program]), rng)[:_FINALISTS]
    solved = [_solve(training, size, usual_level, program, exactly=True) for program in finalists]
    return best_first(training, solved, follow, rng, effort=2)[0]


def _station_sets(training: Training, radius_s: float | None) -> tuple[Bools, Floats]:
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
    sets, capacity = _station_sets(training, program.radius_s), training.world.fleet.capacity
    return programs.nested_posts(
        *sets, size, program.busy_fraction, capacity, usual_level=usual_level, exactly=exactly
    )


def improve(
    training: Training,
    stations: Ints,
    follow: Callable[[Ints], Policy],
    usual_level: int,
    rng: np.random.Generator,
) -> Ints:
    """Local search from a list of posts. `usual_level` is how many of the first posts are usually in use."""
    tuning = training.settings.tuning
    # Considering move-ups makes each call about four times as slow to simulate.
    has_moves = training.world.rules.move_up and follow(stations).move_up is not None
    effort = _EFFORT / 3 if has_moves else _EFFORT
    tried: set[tuple[int, int]] = set()
    for _ in range(tuning.rounds):
        proposed = _independent_changes(training, stations, usual_level, tried, rng)
        if not (changes := list(islice(proposed, min(3 * tuning.pairs, _MOST_CHANGES)))):
            continue
        design = hadamard(1 << len(changes).bit_length())[:, 1 : len(changes) + 1]
        calls = training.tuning_calls(rng, round(effort * tuning.calls))
        costs = [
            training.mean_cost(follow(_changed(stations, changes, np.flatnonzero(row > 0))), calls)
            for row in design
        ]
        effects = np.array(costs) @ design
        helpful = np.argsort(effects, kind="stable")[: np.count_nonzero(effects < 0)]
        # The changes that screen best were partly lucky, so they must win again on fresh calls.
        counts = sorted({0, -(-len(helpful) // 3), -(-2 * len(helpful) // 3)})
        finalists = [_changed(stations, changes, helpful[:count]) for count in counts]
        stations = best_first(training, finalists, follow, rng, effort=3 * effort)[0]
    return stations


def _changed(stations: Ints, changes: list[Change], applied: Ints) -> Ints:
    changed = stations.copy()
    for number in applied:
        changed[list(changes[number])] = list(changes[number].values())
    return changed


def _independent_changes(
    training: Training, stations: Ints, level: int, tried: set[tuple[int, int]], rng: np.random.Generator
) -> Iterator[Change]:
    """Changes of which any set can be applied together. Adds the moves, as pairs of stations, to `tried`.

    Most moves of a post are plainly bad, so they come in the order of their effect on the expected drive.
    """
    count = training.world.station_count
    has_room = np.bincount(stations, minlength=count) < training.world.fleet.capacity
    units = np.bincount(stations[:level], minlength=count)
    effects = programs.move_effects(*_station_sets(training, None), units, _BUSY_FRACTION)[stations[:level]]
    untouched = set(range(len(stations)))
    for rank, new in zip(
        *np.unravel_index(np.argsort(effects, axis=None, kind="stable"), effects.shape), strict=True
    ):
        old = int(stations[rank])
        if rank not in untouched or new == old or not has_room[new] or (old, new) in tried:
            continue
        untouched.remove(rank)
        others = [other for other in sorted(untouched) if stations[other] != old]
        # Where every post is always in use, their order means nothing.
        if level < len(stations) and others and rng.random() < _SWAP_CHANCE:
            other = int(rng.choice(others))
            untouched.remove(other)
            yield {int(rank): int(stations[other]), other: old}
        else:
            has_room[new] = False
            tried.update({(old, int(new)), (int(new), old)})
            yield {int(rank): int(new)}
