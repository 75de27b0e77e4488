"""`gain_rule`: the station with the largest gain, discounted by the drive there. It also makes move-ups."""

from itertools import starmap
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats
from ems_features.compiled import hot_kernel, subkernel
from ems_features.progress import Progress
from models.policies.gain import Areas, GainBuffers, fill_gains, make_areas, make_gain_buffers
from models.policies.method import Deployment, Fit, Kind, Method, Parameters
from models.policies.training import Training
from models.policies.tuning import SearchRange, tuned
from models.simulator.policy import Policy, is_allowed_move
from models.simulator.state import NOBODY, Board, Status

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
