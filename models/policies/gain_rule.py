"""`gain_rule`: the station with the largest gain, discounted by the drive there. It also makes move-ups.

A station's gain is how much one more unit there would lower the expected cost of the calls to come.

Each unit at or heading for a station is taken to be unavailable with probability q, so a station sends nobody
with probability q^units. For a place, sort the stations by their drive. The call falls through to the next
rank, and pays that step's extra cost, if all the stations so far send nobody. One more unit at rank r saves
(1 − q) of every term from r on, so one backward pass gives every station's saving.
"""

from itertools import starmap
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import hot_kernel, subkernel
from ems_features.local_time import SLOT_S
from ems_features.progress import Progress
from models.policies.method import Deployment, Fit, Kind, Method, Parameters
from models.policies.training import Training
from models.policies.tuning import SearchRange, tuned
from models.simulator.policy import Policy, is_allowed_move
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


_LEAST_GAIN = 1e-3
_GAIN_MEANINGS = {
    "mean_response": "the seconds of response that a unit there is expected to save, per call in the region "
    "at its usual demand",
    "on_time_share": "the rise in the share of calls on time that a unit there is expected to bring, times "
    "the target in seconds, at the region's usual demand",
}


class Hyperparameters(NamedTuple):
    """The rule's tuned parameters. The field names are those stored in the warehouse."""

    busy_fraction: float
    drive_scale_s: float
    """τ: a drive this long leaves 1/e of a gain."""
    transporting_weight: float
    """How much of a unit one with a patient aboard counts as, at the station nearest its hospital."""
    hurry: float
    """How fast τ falls as more of the fleet is busy: a unit on the road is then missed more."""
    move_threshold: float
    """The least net gain for which an idle unit is moved."""
    move_drive_scale_s: float
    move_thrift: float
    """How much the threshold falls with each move saved up in the budget."""


# The search ranges of `Hyperparameters`, in the order of its fields, by `rules.dispatch_en_route`.
_PLACING_RANGES = {
    False: ((0.38, 0.05, 0.9), (1200, 200, 20_000), (0.2, 0.02, 2), (3, 0.1, 8)),
    True: ((0.28, 0.05, 0.9), (2200, 200, 20_000), (0.2, 0.02, 2), (1, 0.1, 8)),
}
_MOVING_RANGES = {
    False: ((10, 0.1, 200), (800, 200, 20_000), (0.1, 0.01, 1)),
    True: ((3, 0.1, 200), (4000, 200, 50_000), (0.1, 0.01, 1)),
}


class GainRuleParameters(NamedTuple):
    """What the kernels of `gain_rule` are given."""

    hyperparameters: Hyperparameters
    areas: Areas
    buffers: GainBuffers


@subkernel
def busy_share(board: Board) -> float:
    """The share of the units on duty that are neither at nor heading for a station."""
    busy, on_duty = 0, 0
    for unit in board.units:
        if unit.status < Status.GOING_OFF_DUTY:
            on_duty += 1
            busy += unit.station == NOBODY
    return busy / max(on_duty, 1)


@subkernel
def fill_rule_scores(board: Board, rule: GainRuleParameters, scores: Floats) -> None:
    """Score each station by log(gain) − drive / τ."""
    hyper, drive_s = rule.hyperparameters, board.drive_s[board.clock[0].unit]
    buffers, drive_scale_s = (
        rule.buffers,
        hyper.drive_scale_s * np.exp(-hyper.hurry * (busy_share(board) - 0.5)),
    )
    fill_gains(board, rule.areas, hyper.busy_fraction, hyper.transporting_weight, buffers, False)
    for station in range(len(scores)):
        scores[station] = np.log(buffers.gain[station] + _LEAST_GAIN) - drive_s[station] / drive_scale_s


@hot_kernel
def by_gain(board: Board, rule: GainRuleParameters, scores: Floats) -> None:
    """`fill_rule_scores` as the entry point that the simulator calls."""
    fill_rule_scores(board, rule, scores)


@hot_kernel
def best_move(board: Board, rule: GainRuleParameters) -> tuple[int, int]:
    """The move-up with the largest net gain above the threshold, as (unit, station), or NOBODY for both.

    Each idle unit is valued as if it were not posted, and a move is set against the gain of staying.
    """
    hyper, buffers, stations = rule.hyperparameters, rule.buffers, len(board.posted)
    for home in range(stations):
        for station in range(stations):
            buffers.shared[home, station] = 0
    fill_gains(board, rule.areas, hyper.busy_fraction, hyper.transporting_weight, buffers, True)
    mover, target = NOBODY, NOBODY
    to_beat = hyper.move_threshold * np.exp(-hyper.move_thrift * (board.clock[0].moves_left - 3))
    for index in range(len(board.units)):
        if not board.units[index].may_move:
            continue
        home, drive_s = board.units[index].station, board.drive_s[index]
        staying = buffers.gain[home] / hyper.busy_fraction * np.exp(-drive_s[home] / hyper.move_drive_scale_s)
        for station in range(stations):
            gain = buffers.gain[station] + (1 / hyper.busy_fraction - 1) * buffers.shared[home, station]
            if gain - staying > to_beat and is_allowed_move(board, index, station):
                net_gain = gain * np.exp(-drive_s[station] / hyper.move_drive_scale_s) - staying
                if net_gain > to_beat:
                    mover, target, to_beat = index, station, net_gain
    return mover, target


def load_rule(training: Training, parameters: Parameters) -> GainRuleParameters:
    """The kernels' parameters from the stored ones, with fresh buffers."""
    hyper = Hyperparameters(*(float(parameters[name]) for name in Hyperparameters._fields))
    areas = training.once("areas", lambda: make_areas(training))
    return GainRuleParameters(hyper, areas, make_gain_buffers(training.world.station_count))


def build(training: Training, size: int, parameters: Parameters) -> Policy:
    """The policy for tuned parameters, with move-ups."""
    return Policy(by_gain, load_rule(training, parameters), training.start(size), best_move)


def fit(training: Training, progress: Progress) -> dict[int, Fit]:
    """Tune the rule at each fleet size. The result is cached on `training`, since `gain_network` needs it."""
    return training.once("gain rule", lambda: _tune_each_size(training, progress))


def _tune_each_size(training: Training, progress: Progress) -> dict[int, Fit]:
    rules = training.world.rules
    placing, moving = _PLACING_RANGES[rules.dispatch_en_route], _MOVING_RANGES[rules.dispatch_en_route]
    ranges = dict(zip(Hyperparameters._fields, starmap(SearchRange, (*placing, *moving)), strict=True))
    untuned = {name: np.array(float(search.start)) for name, search in ranges.items()}
    in_use = dict(list(ranges.items())[: None if rules.move_up else len(placing)])
    return tuned(build, in_use, "gain", fixed=untuned)(training, progress)


class RuleGains(NamedTuple):
    """The `Gains` that the rule's kernels left in its buffers."""

    rule: GainRuleParameters

    def meaning(self, objective: str) -> str:
        """What the gains measure under that `policies.objective`."""
        return _GAIN_MEANINGS[objective]

    def by_station_s(self) -> list[float]:
        """Each station's gain, for the unit that was just placed."""
        return [float(gain) for gain in self.rule.buffers.gain]

    def of_move_s(self, origin: int, station: int) -> tuple[float, float]:
        """The gain of the unit just chosen for a move-up, at its old station and at its new one."""
        buffers, busy = self.rule.buffers, self.rule.hyperparameters.busy_fraction
        return buffers.gain[origin] / busy, buffers.gain[station] + (1 / busy - 1) * buffers.shared[
            origin, station
        ]


GAIN_RULE = Method(
    name="gain_rule",
    kind=Kind.ADVANCED,
    deployment=Deployment.DYNAMIC,
    label="Gain rule",
    description="sends each free ambulance to the station where it most shortens the expected wait for "
    "the next calls, allowing for the drive there",
    score_meaning="the logarithm of the gain, less a charge for the drive",
    build=build,
    fit=fit,
    fits_sizes_in_parallel=True,
    gains=lambda policy: RuleGains(policy.parameters),
)
