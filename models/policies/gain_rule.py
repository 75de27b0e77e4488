"""`gain_rule`: the station with the largest gain, discounted by the drive there. It also makes move-ups."""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats
from ems_features.compiled import hot_kernel, subkernel
from ems_features.progress import Progress
from models.policies.gain import Areas, GainBuffers, fill_gains, make_areas, make_workings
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
    busy_fraction: float
    drive_scale_s: float
    """τ: a drive this long leaves 1/e of a gain."""
    transporting_weight: float
    """The part of a unit that one with a patient counts for, at the station nearest its hospital."""
    hurry: float
    """How fast τ falls as more of the fleet is busy: a unit on the road is then missed more."""
    move_threshold: float
    """The least net gain for which an idle unit is moved."""
    move_drive_scale_s: float
    move_thrift: float
    """How much the threshold falls with each move saved up in the budget."""


# Where the search starts, by whether a unit can be sent while it drives to its station.
_PLACING_KNOBS = {
    False: (
        SearchRange(0.38, 0.05, 0.9),
        SearchRange(1200, 200, 20_000),
        SearchRange(0.2, 0.02, 2),
        SearchRange(3, 0.1, 8),
    ),
    True: (
        SearchRange(0.28, 0.05, 0.9),
        SearchRange(2200, 200, 20_000),
        SearchRange(0.2, 0.02, 2),
        SearchRange(1, 0.1, 8),
    ),
}
_MOVING_KNOBS = {
    False: (SearchRange(10, 0.1, 200), SearchRange(800, 200, 20_000), SearchRange(0.1, 0.01, 1)),
    True: (SearchRange(3, 0.1, 200), SearchRange(4000, 200, 50_000), SearchRange(0.1, 0.01, 1)),
}


class GainRuleParameters(NamedTuple):
    knobs: Hyperparameters
    areas: Areas
    work: GainBuffers


@subkernel
def busy_share(board: Board) -> float:
    """Of the units on duty, those not at or heading for a station."""
    busy, on_duty = 0, 0
    for unit in board.units:
        if unit.status < Status.GOING_OFF_DUTY:
            on_duty += 1
            busy += unit.station == NOBODY
    return busy / max(on_duty, 1)


@subkernel
def fill_rule_scores(board: Board, rule: GainRuleParameters, scores: Floats) -> None:
    """log gain − drive / τ."""
    knobs, drive_s = rule.knobs, board.drive_s[board.clock[0].unit]
    work, drive_scale_s = rule.work, knobs.drive_scale_s * np.exp(-knobs.hurry * (busy_share(board) - 0.5))
    fill_gains(board, rule.areas, knobs.busy_fraction, knobs.transporting_weight, work, False)
    for station in range(len(scores)):
        scores[station] = np.log(work.gain[station] + _LEAST_GAIN) - drive_s[station] / drive_scale_s


@hot_kernel
def by_gain(board: Board, rule: GainRuleParameters, scores: Floats) -> None:
    fill_rule_scores(board, rule, scores)


@hot_kernel
def best_move(board: Board, rule: GainRuleParameters) -> tuple[int, int]:
    """The same choice for each idle unit, as if it were not posted, against the gain of staying."""
    knobs, work, stations = rule.knobs, rule.work, len(board.posted)
    for home in range(stations):
        for station in range(stations):
            work.shared[home, station] = 0
    fill_gains(board, rule.areas, knobs.busy_fraction, knobs.transporting_weight, work, True)
    mover, target = NOBODY, NOBODY
    to_beat = knobs.move_threshold * np.exp(-knobs.move_thrift * (board.clock[0].moves_left - 3))
    for index in range(len(board.units)):
        if not board.units[index].may_move:
            continue
        home, drive_s = board.units[index].station, board.drive_s[index]
        staying = work.gain[home] / knobs.busy_fraction * np.exp(-drive_s[home] / knobs.move_drive_scale_s)
        for station in range(stations):
            gain = work.gain[station] + (1 / knobs.busy_fraction - 1) * work.shared[home, station]
            if gain - staying > to_beat and is_allowed_move(board, index, station):
                net_gain = gain * np.exp(-drive_s[station] / knobs.move_drive_scale_s) - staying
                if net_gain > to_beat:
                    mover, target, to_beat = index, station, net_gain
    return mover, target


def load_rule(training: Training, parameters: Parameters) -> GainRuleParameters:
    knobs = Hyperparameters(*(float(parameters[name]) for name in Hyperparameters._fields))
    areas = training.once("areas", lambda: make_areas(training))
    return GainRuleParameters(knobs, areas, make_workings(training.world.station_count))


def build(training: Training, size: int, parameters: Parameters) -> Policy:
    return Policy(by_gain, load_rule(training, parameters), training.start(size), best_move)


def fit(training: Training, progress: Progress) -> dict[int, Fit]:
    return training.once("gain rule", lambda: _tune_each_size(training, progress))


def _tune_each_size(training: Training, progress: Progress) -> dict[int, Fit]:
    rules = training.world.rules
    placing, moving = _PLACING_KNOBS[rules.dispatch_en_route], _MOVING_KNOBS[rules.dispatch_en_route]
    knobs = dict(zip(Hyperparameters._fields, placing + moving, strict=True))
    untuned = {name: np.array(float(knob.start)) for name, knob in knobs.items()}
    in_use = dict(list(knobs.items())[: None if rules.move_up else len(placing)])

    return tuned(build, in_use, "gain", fixed=untuned)(training, progress)


class RuleGains(NamedTuple):
    """The `Gains` that the rule's kernels left in its buffers."""

    rule: GainRuleParameters

    def meaning(self, objective: str) -> str:
        return _GAIN_MEANINGS[objective]

    def by_station_s(self) -> list[float]:
        return [float(gain) for gain in self.rule.work.gain]

    def of_move_s(self, origin: int, station: int) -> tuple[float, float]:
        work, busy = self.rule.work, self.rule.knobs.busy_fraction
        return work.gain[origin] / busy, work.gain[station] + (1 / busy - 1) * work.shared[origin, station]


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
