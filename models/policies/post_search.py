"""Improving a ranked list of posts by simulation.

One post's effect is about as small as the noise of a simulation, so trying changes one at a time wastes most
of the calls. Each round instead runs a Plackett–Burman design: every simulation applies half of many changes,
and a change's effect is the mean cost with it less the mean cost without it.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import TypeAlias

import numpy as np
from scipy.linalg import hadamard

from ems_features.arrays import Ints
from models.policies import location_programs as programs
from models.policies.drafts import station_sets
from models.policies.shortlist import best_first
from models.policies.training import Training
from models.simulator.policy import Policy

Change: TypeAlias = dict[int, int]
"""The new station at each rank that it touches."""

_MOST_CHANGES = 15
_EFFORT = 1.5
_BUSY_FRACTION = 0.3
_SWAP_CHANCE = 0.2


def improve(
    training: Training,
    stations: Ints,
    follow: Callable[[Ints], Policy],
    usual_level: int,
    rng: np.random.Generator,
) -> Ints:
    """`usual_level` is how many of the first posts are usually in use."""
    tuning = training.settings.tuning
    # Weighing move-ups makes each call about four times as dear to simulate.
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
    effects = programs.move_effects(*station_sets(training, None), units, _BUSY_FRACTION)[stations[:level]]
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
