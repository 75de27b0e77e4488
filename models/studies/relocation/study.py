"""The whole study: every method under each set of rules, and their figures over the test days."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from ems_features.arrays import Ints
from ems_features.errors import InputError
from ems_features.local_time import SLOT_S
from ems_features.progress import Progress, silent
from models.evaluation.replay import Trial
from models.intervals import UNKNOWN, Estimate, estimate
from models.policies.gain_rule import GAIN_RULE
from models.policies.method import Parameters
from models.policies.training import Training
from models.studies.relocation import scorers
from models.studies.relocation.episodes import Episode, play
from models.studies.relocation.features import StationGraph
from models.studies.relocation.settings import RelocationRules, RelocationSettings, Reward
from models.studies.relocation.tabular import train_table
from models.studies.relocation.training import TrainedLearner, Trainer
from models.studies.rows import Row

# JOINED: The methods by name: training the learners, and replaying a trial under any of them.

LEARNERS = {
    "q_learning": scorers.by_table,
    "sarsa": scorers.by_table,
    "dqn": scorers.by_dqn,
    "redcon_dqn": scorers.by_redcon,
    "redcon_turns": scorers.by_redcon,
}
FIXED = {"random": scorers.any_move, "rule_based": scorers.lowest_answer_rate, "stay_put": None}


def train(
    method: str,
    reward: Reward,
    training: Training,
    fleet_size: int,
    rules: RelocationRules,
    settings: RelocationSettings,
) -> TrainedLearner:
    """One of the `LEARNERS`."""
    takes_turns = method == "redcon_turns"
    practice = Trainer(
        reward, training, fleet_size, rules, settings, LEARNERS[method], takes_turns=takes_turns
    )
    if LEARNERS[method] is scorers.by_table:
        return train_table(practice, is_on_policy=method == "sarsa")
    from models.studies.relocation.dqn import train_network

    return train_network(practice, by_station=method != "dqn", values_newcomers=takes_turns)


def replay(
    method: str,
    training: Training,
    trial: Trial,
    start: Ints,
    rules: RelocationRules,
    settings: RelocationSettings,
    parameters: Parameters | None = None,
) -> pd.DataFrame:
    """`Trial.test_calls`, with `response_s` by the rules, `is_lost`, `is_from_nearest` and `charged_s`."""
    games = [Episode(trial.world, calls, start, rules, settings) for calls in trial.draws]
    scorer = LEARNERS[method](parameters or {}, rules.move_cost_s) if method in LEARNERS else FIXED[method]
    rng = training.rng("relocation replay")
    play(
        games,
        StationGraph.of(training, settings),
        scorer,
        rng,
        exploration=float(method == "random"),
        takes_turns=method == "redcon_turns",
    )
    return _test_calls(trial, games)


def replay_gain_rule(
    training: Training, trial: Trial, fleet_size: int, rules: RelocationRules, settings: RelocationSettings
) -> tuple[pd.DataFrame, Parameters]:
    """Tuned and replayed with move-ups on, whatever the config says. Also gives the numbers tuned."""
    moving = trial.world.rules.model_copy(update={"move_up": True})
    fleet = replace(trial.world.fleet, sizes=(fleet_size,))
    training = replace(training, world=replace(training.world, rules=moving, fleet=fleet))
    world = replace(trial.world, rules=moving)
    parameters = GAIN_RULE.fit(training, silent)[fleet_size].parameters
    policy = GAIN_RULE.build(training, fleet_size, parameters)
    games = [Episode(world, calls, policy.start, rules, settings, policy) for calls in trial.draws]
    play(games, StationGraph.of(training, settings), None, training.rng("relocation replay"))
    return _test_calls(trial, games), parameters


def _test_calls(trial: Trial, games: list[Episode]) -> pd.DataFrame:
    frames = []
    for number, game in enumerate(games):
        calls, frame = game.state.calls, trial.test_calls([game.simulation]).assign(replication=number)
        scored = np.flatnonzero(calls["is_scored"])
        rows = scored[np.lexsort((calls["site"][scored], calls["received_s"][scored]))]
        names = ("response_s", "charged_s", "is_lost", "is_from_nearest")
        frames.append(frame.assign(**{name: getattr(game, name)[rows] for name in names}))
    return pd.concat(frames, ignore_index=True)


NO_REWARD = "none"
_STEPS_PER_LEARNER = 5


class Case(NamedTuple):
    rules: str
    method: str
    reward: str = NO_REWARD


class RelocationResults(NamedTuple):
    overall: list[Row]
    by_hour: list[Row]
    learned: dict[Case, TrainedLearner]


def checked_fleet_size(training: Training, settings: RelocationSettings) -> int:
    """Refuses a study that could not run."""
    sizes = training.fleet_sizes
    size = settings.fleet_size or sizes[0]
    if size not in sizes:
        raise InputError(
            f"studies.relocation.fleet_size is {size}, but the fleet's sizes are {list(sizes)}. "
            "Choose among them, or add it to fleet.ambulances."
        )
    if not StationGraph.of(training, settings).is_in_reach[:, 1:].any():
        raise InputError(
            f"No station has a neighbour within {settings.max_move_m:g} m, so no unit could move. "
            "Raise studies.relocation.max_move_m, or add stations to [stations]."
        )
    return size


def run_study(
    training: Training, trial: Trial, fleet_size: int, settings: RelocationSettings, progress: Progress
) -> RelocationResults:
    replays, learned = dict[Case, pd.DataFrame](), dict[Case, TrainedLearner]()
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
    learned[case] = TrainedLearner(tuned, curve=())

    overall, by_hour = [], []
    for case, calls in replays.items():
        labels = case._asdict() | {"fleet_size": fleet_size}
        overall.append(labels | figures(calls, settings.golden_s) | _changes(case, replays))
        by_hour += [
            labels | {"hour": hour} | figures(own, settings.golden_s) for hour, own in _hours(calls, trial)
        ]
    return RelocationResults(overall, by_hour, learned)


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
