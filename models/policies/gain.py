"""A station's gain: how much one more unit there would lower the expected cost of the calls to come.

Each unit at or heading for a station is taken to be unavailable with probability q, so a station sends nobody
with probability q^units. For a place, sort the stations by their drive. The call falls through to the next
rank, and pays that step's extra cost, if all the stations so far send nobody. One more unit at rank r saves
(1 − q) of every term from r on, so one backward pass gives every station's saving.
"""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import subkernel
from ems_features.local_time import SLOT_S
from models.policies.training import Training
from models.simulator.state import NOBODY, Board, Status

_NEGLIGIBLE_CHANCE = 0.04
_ONE = np.uint64(1)  # unsigned indices need no check for counting from the end
_AREAS_PER_STATION = 3


class Areas(NamedTuple):
    """The training calls, in areas that each have one nearest station and similar drives to the rest."""

    ranked: Ints
    """[period, area, rank]: the stations, nearest first."""
    step_cost: Floats
    """[period, area, rank]: the extra cost of a unit from the next rank."""
    nearest: Ints
    """[area]: the station whose forecast holds its calls."""
    weight: Floats
    """[area]: its weighted share of that station's calls, over the region's usual calls per slot."""
    remoteness: Floats
    """[station]: its mean drive to all the calls, in standard deviations from the usual."""
    station_by_facility: Ints
    """[facility]: the station nearest to it."""


class GainBuffers(NamedTuple):
    """Scratch space for `fill_gains`, which leaves its results here."""

    empty_chance: Floats
    """[station]"""
    gain: Floats
    """[station], in seconds per call of usual demand."""
    tail: Floats
    """[rank]"""
    shared: Floats
    """[station, station]: the part of the second's gain that depends on the units at the first."""


def make_gain_buffers(station_count: int) -> GainBuffers:
    """Zeroed buffers, for one simulation at a time."""
    empty_chance, gain, tail = np.zeros((3, station_count))
    return GainBuffers(empty_chance, gain, tail, np.zeros((station_count, station_count)))


def make_areas(training: Training) -> Areas:
    """Group the training calls into areas, and rank the stations for each by the objective's cost."""
    world, stations = training.world, training.world.station_count
    count = len(world.received_s)
    drive_s = world.sites.to_site_s[:, :count, :stations] * world.drive_factor[world.priority_rank][:, None]
    usual_drive_s = drive_s.mean(axis=0)
    groups = _group_calls(usual_drive_s)
    calls, by_area = np.array([len(group) for group in groups]), np.concatenate(groups)
    firsts, weights = np.cumsum(calls) - calls, training.rank_weights[world.priority_rank][by_area]
    weighted_calls = np.add.reduceat(weights, firsts)

    def mean_by_area(per_call: Floats) -> Floats:
        return np.asarray(
            np.add.reduceat(per_call[:, by_area] * weights[:, None], firsts, axis=1) / weighted_calls[:, None]
        )

    mean_drive_s = mean_by_area(drive_s)
    cost = (
        mean_drive_s
        if training.settings.objective == "mean_response"
        else mean_by_area(_lateness(training, drive_s))
    )
    ranked = np.argsort(mean_drive_s, axis=2, kind="stable")
    ranked_cost = np.maximum.accumulate(np.take_along_axis(cost, ranked, axis=2), axis=2)
    # With nobody to send, a call waits; even the farthest station is worth a little.
    step_cost = np.diff(ranked_cost, axis=2, append=ranked_cost[:, :, -1:] + 0.1 * world.rules.target_s)
    nearest = usual_drive_s[by_area[firsts]].argmin(axis=1)
    expected_calls = world.expected_calls[: max(int(training.end_s / SLOT_S), 1)]
    usual_calls = expected_calls.sum(axis=1, dtype=np.float64).mean()
    to_all_s = usual_drive_s.mean(axis=0)
    return Areas(
        ranked=ranked.astype(np.uint32),
        step_cost=step_cost,
        nearest=nearest,
        weight=weighted_calls / np.bincount(nearest, calls)[nearest] / usual_calls,
        remoteness=(to_all_s - to_all_s.mean()) / (to_all_s.std() + 1e-9),
        station_by_facility=world.geography.facility_s[:, :, :stations].mean(axis=0).argmin(axis=1),
    )


def _group_calls(drive_s: Floats) -> list[Ints]:
    """Start from each station's calls, and keep halving the group whose drives differ most."""
    nearest = drive_s.argmin(axis=1)
    groups: list[Ints] = [np.flatnonzero(nearest == station) for station in np.unique(nearest)]
    # Only differences between stations bear on a choice among them.
    relative_s = drive_s - drive_s.mean(axis=1, keepdims=True, dtype=np.float64)
    scatter = [relative_s[group].var(axis=0) * len(group) for group in groups]
    while len(groups) < _AREAS_PER_STATION * drive_s.shape[1] and max(map(np.sum, scatter)) > 1:
        widest = int(np.argmax([part.sum() for part in scatter]))
        group, along = groups.pop(widest), scatter.pop(widest).argmax()
        is_near = relative_s[group, along] < relative_s[group, along].mean()
        for half in (group[is_near], group[~is_near]):
            groups.append(half)
            scatter.append(relative_s[half].var(axis=0) * len(half))
    return groups


def _lateness(training: Training, drive_s: Floats) -> Floats:
    """A smooth stand-in for being late, since delays vary and units are not always at their stations."""
    world = training.world
    over_s = drive_s + training.mean_delay_s - world.target_s[:, None]
    return np.asarray(world.rules.target_s * (1 + np.tanh(over_s / (0.2 * world.target_s[:, None]))) / 2)


@subkernel
def fill_gains(
    board: Board,
    areas: Areas,
    busy: float,
    transporting_weight: float,
    buffers: GainBuffers,
    with_shared: bool,
) -> None:
    """Fill `gain` for the next half hour's forecast. `busy` is q. If `with_shared`, add to `shared` too."""
    _fill_empty_chances(board, areas, busy, transporting_weight, buffers)
    clock, stations = board.clock[0], len(board.posted)
    empty_chance, gain, tail = buffers.empty_chance, buffers.gain, buffers.tail
    expected_calls = board.expected_calls[min(clock.slot + 1, len(board.expected_calls) - 1)]
    for station in range(stations):
        gain[station] = 0
    for area in range(len(areas.nearest)):
        ranked, step_cost = areas.ranked[clock.period, area], areas.step_cost[clock.period, area]
        chance, ranks = 1.0, np.uint64(0)
        while ranks < stations and chance > _NEGLIGIBLE_CHANCE:
            chance *= empty_chance[ranked[ranks]]
            tail[ranks] = chance * step_cost[ranks]
            ranks += _ONE
        demand = (1 - busy) * areas.weight[area] * expected_calls[areas.nearest[area]]
        saved, rank = 0.0, ranks
        while rank > 0:
            rank -= _ONE
            saved += demand * tail[rank]
            tail[rank] = saved
            gain[ranked[rank]] += saved
        if with_shared:
            _add_shared(board, ranked, int(ranks), buffers)


@subkernel
def _fill_empty_chances(
    board: Board, areas: Areas, busy: float, transporting_weight: float, buffers: GainBuffers
) -> None:
    for station in range(len(board.posted)):
        buffers.empty_chance[station] = 1
    for unit in board.units:
        if unit.station != NOBODY:
            buffers.empty_chance[unit.station] *= busy
        elif unit.status == Status.TO_HOSPITAL or unit.status == Status.AT_HOSPITAL:
            buffers.empty_chance[areas.station_by_facility[unit.facility]] *= busy**transporting_weight


@subkernel
def _add_shared(board: Board, ranked: Ints, ranks: int, buffers: GainBuffers) -> None:
    """The terms that hold both stations are those from the later of their ranks on."""
    for rank in range(ranks):
        if board.posted[ranked[rank]] > 0:
            shared = buffers.shared[ranked[rank]]
            for other in range(ranks):
                shared[ranked[other]] += buffers.tail[max(rank, other)]
