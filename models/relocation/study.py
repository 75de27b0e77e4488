"""The whole study: every method under each set of rules, and their figures over the test days."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from ems_features.errors import InputError
from ems_features.local_time import SLOT_S
from ems_features.progress import Progress
from models.evaluation import Trial
from models.intervals import UNKNOWN, Estimate, estimate
from models.policies.training import Training
from models.relocation.methods import FIXED, LEARNERS, replay, replay_gain_rule, train
from models.relocation.practice import Learned
from models.relocation.settings import RelocationRules, RelocationSettings, Reward
from models.relocation.sight import Region
from models.studies.rows import Row

NO_REWARD = "none"
_STEPS_PER_LEARNER = 5


class Case(NamedTuple):
    rules: str
    method: str
    reward: str = NO_REWARD


class Findings(NamedTuple):
    overall: list[Row]
    by_hour: list[Row]
    learned: dict[Case, Learned]


def checked_fleet_size(training: Training, settings: RelocationSettings) -> int:
    """Refuses a study that could not run."""
    sizes = training.fleet_sizes
    size = settings.fleet_size or sizes[0]
    if size not in sizes:
        raise InputError(
            f"studies.relocation.fleet_size is {size}, but the fleet's sizes are {list(sizes)}. "
            "Choose among them, or add it to fleet.ambulances."
        )
    if not Region.of(training, settings).is_in_reach[:, 1:].any():
        raise InputError(
            f"No station has a neighbour within {settings.max_move_m:g} m, so no unit could move. "
            "Raise studies.relocation.max_move_m, or add stations to [stations]."
        )
    return size


def run_study(
    training: Training, trial: Trial, fleet_size: int, settings: RelocationSettings, progress: Progress
) -> Findings:
    replays, learned = dict[Case, pd.DataFrame](), dict[Case, Learned]()
    rule_sets, start = {"paper": settings.paper, "ours": settings.ours}, training.start(fleet_size)
    learners = len(LEARNERS) * sum(len(set(rules.rewards)) for rules in rule_sets.values())
    steps = len(rule_sets) * len(FIXED) + _STEPS_PER_LEARNER * learners + 1

    def report() -> None:
        progress(len(replays) + (_STEPS_PER_LEARNER - 1) * len(learned), steps)

    def learn(case: Case, reward: Reward, rules: RelocationRules) -> pd.DataFrame:
        learned[case] = train(case.method, reward, training, fleet_size, rules, settings)
        return replay(case.method, training, trial, start, rules, settings, learned[case].parameters)

    for name, rules in rule_sets.items():
        for method in FIXED:
            replays[Case(name, method)] = replay(method, training, trial, start, rules, settings)
            report()
        for reward in dict.fromkeys(rules.rewards):
            for method in LEARNERS:
                case = Case(name, method, reward)
                replays[case] = learn(case, reward, rules)
                report()
    case = Case("ours", "gain_rule")
    replays[case], tuned = replay_gain_rule(training, trial, fleet_size, settings.ours, settings)
    report()
    learned[case] = Learned(tuned, curve=())

    overall, by_hour = [], []
    for case, calls in replays.items():
        labels = case._asdict() | {"fleet_size": fleet_size}
        overall.append(labels | figures(calls, settings.golden_s) | _changes(case, replays))
        by_hour += [
            labels | {"hour": hour} | figures(own, settings.golden_s) for hour, own in _hours(calls, trial)
        ]
    return Findings(overall, by_hour, learned)


def figures(calls: pd.DataFrame, golden_s: float) -> dict[str, Estimate]:
    """The mean response is of the calls answered. Everything else is of all calls."""
    day, is_answered = calls["day"].to_numpy(), ~calls["is_lost"].to_numpy()

    def mean(values: pd.Series, highest: float = np.inf) -> Estimate:
        return estimate(values.to_numpy(dtype=float), day).clipped(0, highest)

    answered_s = calls["response_s"].to_numpy()[is_answered]
    return {
        "mean_response_s": estimate(answered_s, day[is_answered]).clipped(0) if len(answered_s) else UNKNOWN,
        "charged_response_s": mean(calls["charged_s"]),
        "nearest_share": mean(calls["is_from_nearest"], 1),
        "golden_share": mean(calls["response_s"] <= golden_s, 1),
        "lost_share": mean(calls["is_lost"], 1),
        "moves_per_call": mean(calls["moves"]),
    }


def _changes(case: Case, replays: dict[Case, pd.DataFrame]) -> dict[str, Estimate]:
    """On the charged response, as two methods do not lose the same calls."""
    references = {
        "change_from_random_s": Case(case.rules, "random"),
        "change_from_staying_s": Case(case.rules, "stay_put"),
        "change_from_dqn_s": case._replace(method="dqn"),
    }
    charged_s, day = replays[case]["charged_s"].to_numpy(), replays[case]["day"].to_numpy()
    return {
        name: estimate(charged_s - replays[other]["charged_s"].to_numpy(), day)
        if other in replays
        else UNKNOWN
        for name, other in references.items()
    }


def _hours(calls: pd.DataFrame, trial: Trial) -> Iterator[tuple[int, pd.DataFrame]]:
    day_share = trial.world.geography.slots["day_share"][(calls["received_s"] // SLOT_S).astype(int)]
    for hour, group in calls.groupby(np.rint(day_share * 48).astype(int) // 2):
        yield cast(int, hour), group
