"""The study `fleet_size`: the fewest units that meet a goal, and so how many a policy is worth.

A larger fleet can do a little worse by luck, so every answer is read from the nearest curve that never falls.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import isotonic_regression

from ems_features.arrays import Floats, Ints
from ems_features.progress import Progress
from models.evaluation.replay import Trial, floor_s
from models.intervals import UNKNOWN, Estimate
from models.policies.references import SIMPLE_KINDS, todays_policy
from models.policies.registry import METHODS
from models.policies.training import Training
from models.studies.rows import Row, run_cases
from models.studies.what_ifs.adapting import AdaptablePolicies
from models.studies.what_ifs.scenarios import DailyTotals
from models.studies.what_ifs.settings import AS_IS

Curve: TypeAlias = Mapping[int, DailyTotals]
"""By fleet size."""

TARGET = "target"

# Downwards the steps are short, as a fleet that is far too small builds a queue that is slow to simulate.
_STEP_UP, _STEP_DOWN = 1.4, 0.9


@dataclass(frozen=True)
class Goal:
    """A share on time: a fixed one, or that of another replay on the same days."""

    share: float | DailyTotals

    def on(self, days: Ints) -> float:
        """The share to reach on those days."""
        return self.share.on_time_share(days) if isinstance(self.share, DailyTotals) else self.share

    def margin(self, replay: DailyTotals) -> Estimate:
        """How far a replay's share on time is above the goal."""
        return replay.estimate(lambda days: replay.on_time_share(days) - self.on(days))


class MinimumFleet(NamedTuple):
    """The smallest fleets tried that meet a goal, that may meet it, and that surely do. None for no fleet."""

    units: int | None
    units_low: int | None
    units_high: int | None


def fewest_units(curve: Curve, goal: Goal) -> MinimumFleet:
    """The smallest fleets on the curve that meet the goal, by the estimate and each end of its interval."""
    sizes = sorted(curve)
    margins = np.array([goal.margin(curve[size]) for size in sizes])
    # The fleet that sets a goal meets it, whatever the luck of the larger ones.
    own_size = [size for size, margin in zip(sizes, margins, strict=True) if not margin.any()]

    def first(margin: Floats) -> int | None:
        if np.isnan(margin).any():
            return None
        is_met = isotonic_regression(margin).x >= 0
        return min([*np.array(sizes)[is_met].tolist(), *own_size], default=None)

    return MinimumFleet(first(margins[:, 0]), first(margins[:, 2]), first(margins[:, 1]))


def crossing(curve: Curve, goal: Goal, days: Ints) -> float:
    """Where the curve meets the goal, on a straight line between fleet sizes; NaN if it does not."""
    sizes = [0, *sorted(curve)]
    shares = np.r_[0, isotonic_regression([curve[size].on_time_share(days) for size in sizes[1:]]).x]
    above = int(np.searchsorted(shares, goal.on(days)))
    if not 0 < above < len(sizes):
        return np.nan
    return float(np.interp(goal.on(days), shares[above - 1 : above + 1], sizes[above - 1 : above + 1]))


def next_size(curve: Curve, goals: Sequence[Goal], most: int) -> int | None:
    """The next fleet size to try; None once the size below each answer and interval end has been tried."""
    # With one day there is no interval to search for.
    ends = 3 if np.count_nonzero(curve[min(curve)].calls) > 1 else 1
    for found in (size for goal in goals for size in fewest_units(curve, goal)[:ends]):
        if found is None:
            if max(curve) < most:
                return min(int(max(curve) * _STEP_UP) + 1, most)
        elif found > 1 and found - 1 not in curve:
            smaller = [size for size in curve if size < found]
            return (max(smaller) + found) // 2 if smaller else int(found * _STEP_DOWN)
    return None


@dataclass(frozen=True)
class Sizing:
    """The service whose fleet is varied."""

    training: Training
    trial: Trial
    learned: AdaptablePolicies
    size_today: int

    def replay(self, policy: str, size: int, *, keeps_roster: bool = False) -> DailyTotals:
        """Replay the test days under a policy with that many units, on duty all day unless `keeps_roster`."""
        fleet = self.trial.world.fleet
        fleet = replace(fleet, sizes=(size,), roster=fleet.roster if keeps_roster else None)
        training, trial = self.training.with_world(fleet=fleet), self.trial.with_world(fleet=fleet)
        return DailyTotals.of(trial.run(self.learned.adapted(policy, training)), trial)

    def floor_share(self) -> float:
        """The share of calls that would be on time if the nearest station always had a unit."""
        world, calls = self.trial.world, np.concatenate(self.trial.draws)
        calls = calls[calls["is_scored"]]
        return float((floor_s(world, calls) <= world.target_s[calls["site"]]).mean())


def size_fleets(
    sizing: Sizing, policies: Sequence[str], *, share: float, most: int, progress: Progress
) -> tuple[list[Row], list[Row]]:
    """The answers by goal and policy, and the curves that they were read from."""
    todays = todays_policy(policies)
    rivals = [todays] if todays else [one for one in policies if METHODS[one].kind in SIMPLE_KINDS]
    rivals = rivals or list(policies[:1])
    today = {name: sizing.replay(name, sizing.size_today, keeps_roster=True) for name in rivals}
    policy_today = max(today, key=lambda name: today[name].on_time.sum())
    goals = {TARGET: Goal(share), AS_IS: Goal(today[policy_today])}

    def search(policy: str, _: Progress) -> Curve:
        curve: dict[int, DailyTotals] = {}
        size: int | None = min(sizing.size_today, most)
        while size is not None:
            curve[size] = sizing.replay(policy, size)
            size = next_size(curve, list(goals.values()), most)
        return curve

    curves = run_cases(policies, search, progress)
    shared = {"floor_share": sizing.floor_share(), "policy_today": policy_today}
    answers = [
        row | shared | {"goal": name}
        for name, goal in goals.items()
        for row in _answers(curves, goal, rivals)
    ]
    points = [
        {"policy": policy, "fleet_size": size} | curve[size].levels()
        for policy, curve in curves.items()
        for size in sorted(curve)
    ]
    return answers, points


def _answers(curves: Mapping[str, Curve], goal: Goal, rivals: Sequence[str]) -> list[Row]:
    """The fewest units first. The reference is the rival that needs the fewest, or else comes closest."""
    any_replay = next(iter(curves[rivals[0]].values()))
    all_days = np.flatnonzero(any_replay.calls)

    def need(policy: str) -> tuple[float, float]:
        best_share = max(replay.on_time_share(all_days) for replay in curves[policy].values())
        return np.nan_to_num(crossing(curves[policy], goal, all_days), nan=np.inf), -best_share

    reference = min(rivals, key=need)

    def saved(policy: str) -> Estimate:
        units = any_replay.estimate(
            lambda days: crossing(curves[reference], goal, days) - crossing(curves[policy], goal, days)
        )
        return UNKNOWN if np.isnan(units.value) else units

    return [
        {"policy": policy, "is_reference": policy == reference, "goal_share": goal.on(all_days)}
        | fewest_units(curves[policy], goal)._asdict()
        | {"units_saved": saved(policy)}
        for policy in sorted(curves, key=need)
    ]
