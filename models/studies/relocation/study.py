"""The relocation study: training and replaying every method under each set of rules."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Ints
from ems_features.errors import InputError
from ems_features.progress import Progress, silent
from models.evaluation.replay import Trial
from models.intervals import UNKNOWN, Estimate, estimate
from models.learning.checkpoints import Parameters
from models.policies.gain_rule import GAIN_RULE
from models.policies.training import Training
from models.studies.relocation import scorers
from models.studies.relocation.episodes import Episode, play
from models.studies.relocation.features import StationGraph
from models.studies.relocation.settings import RelocationRules, RelocationSettings, Reward
from models.studies.relocation.training import TrainedLearner, Trainer, train_table
from models.studies.rows import Row

LEARNERS = {
    "q_learning": scorers.by_table,
    "sarsa": scorers.by_table,
    "dqn": scorers.by_dqn,
    "redcon_dqn": scorers.by_redcon,
    "redcon_turns": scorers.by_redcon,
}
FIXED = {"random": scorers.any_move, "rule_based": scorers.lowest_answer_rate, "stay_put": None}
NO_REWARD = "none"
_STEPS_PER_LEARNER = 5


class Case(NamedTuple):
    """One method under one set of rules, with the reward that it was trained for."""

    rules: str
    method: str
    reward: str = NO_REWARD


class RelocationResults(NamedTuple):
    """The study's rows, overall and by hour, and what each case learned."""

    overall: list[Row]
    by_hour: list[Row]
    learned: dict[Case, TrainedLearner]


def checked_fleet_size(training: Training, settings: RelocationSettings) -> int:
    """The study's fleet size. Raises `InputError` if the fleet has no such size, or no unit could move."""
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
    """Train and replay every method under the paper's rules and under ours."""
    replays, learned = dict[Case, pd.DataFrame](), dict[Case, TrainedLearner]()
    rule_sets, start = {"paper": settings.paper, "ours": settings.ours}, training.start(fleet_size)
    learners = len(LEARNERS) * sum(len(set(rules.rewards)) for rules in rule_sets.values())
    steps = len(rule_sets) * len(FIXED) + _STEPS_PER_LEARNER * learners + 1

    def report() -> None:
        progress(len(replays) + (_STEPS_PER_LEARNER - 1) * len(learned), steps)

    for name, rules in rule_sets.items():
        for method in FIXED:
            replays[Case(name, method)] = replay(method, training, trial, start, rules, settings)
            report()
        for reward in dict.fromkeys(rules.rewards):
            for method in LEARNERS:
                case = Case(name, method, reward)
                learned[case] = train(method, reward, training, fleet_size, rules, settings)
                replays[case] = replay(
                    method, training, trial, start, rules, settings, learned[case].parameters
                )
                report()
    case = Case("ours", "gain_rule")
    replays[case], tuned = replay_gain_rule(training, trial, fleet_size, settings.ours, settings)
    report()
    learned[case] = TrainedLearner(tuned, curve=())

    overall, by_hour = [], []
    for case, calls in replays.items():
        labels = case._asdict() | {"fleet_size": fleet_size}
        overall.append(labels | figures(calls, settings.golden_s) | _changes(case, replays))
        for hour, own in calls.groupby(trial.world.hour_at(calls["received_s"].to_numpy())):
            by_hour.append(labels | {"hour": hour} | figures(own, settings.golden_s))
    return RelocationResults(overall, by_hour, learned)


def train(
    method: str,
    reward: Reward,
    training: Training,
    fleet_size: int,
    rules: RelocationRules,
    settings: RelocationSettings,
) -> TrainedLearner:
    """Train one of the `LEARNERS` for that reward. Only the networks import PyTorch."""
    takes_turns = method == "redcon_turns"
    trainer = Trainer(
        reward, training, fleet_size, rules, settings, LEARNERS[method], takes_turns=takes_turns
    )
    if LEARNERS[method] is scorers.by_table:
        return train_table(trainer, is_on_policy=method == "sarsa")
    from models.studies.relocation.dqn import train_network

    return train_network(trainer, by_station=method != "dqn", values_newcomers=takes_turns)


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
    episodes = [Episode(trial.world, calls, start, rules, settings) for calls in trial.draws]
    scorer = LEARNERS[method](parameters or {}, rules.move_cost_s) if method in LEARNERS else FIXED[method]
    rng = training.rng("relocation replay")
    graph, exploration = StationGraph.of(training, settings), float(method == "random")
    play(episodes, graph, scorer, rng, exploration=exploration, takes_turns=method == "redcon_turns")
    return _test_calls(trial, episodes)


def replay_gain_rule(
    training: Training, trial: Trial, fleet_size: int, rules: RelocationRules, settings: RelocationSettings
) -> tuple[pd.DataFrame, Parameters]:
    """Tune and replay `gain_rule` with move-ups on, whatever the config says. Also gives its parameters."""
    world = trial.world.with_rules(move_up=True)
    training = training.for_sizes(fleet_size).with_world(rules=world.rules)
    parameters = GAIN_RULE.fit(training, silent)[fleet_size].parameters
    policy = GAIN_RULE.build(training, fleet_size, parameters)
    episodes = [Episode(world, calls, policy.start, rules, settings, policy) for calls in trial.draws]
    play(episodes, StationGraph.of(training, settings), None, training.rng("relocation replay"))
    return _test_calls(trial, episodes), parameters


def _test_calls(trial: Trial, episodes: list[Episode]) -> pd.DataFrame:
    frames = []
    for number, episode in enumerate(episodes):
        calls, frame = episode.state.calls, trial.test_calls([episode.simulation]).assign(replication=number)
        scored = np.flatnonzero(calls["is_scored"])
        rows = scored[np.lexsort((calls["site"][scored], calls["received_s"][scored]))]
        names = ("response_s", "charged_s", "is_lost", "is_from_nearest")
        frames.append(frame.assign(**{name: getattr(episode, name)[rows] for name in names}))
    return pd.concat(frames, ignore_index=True)


def figures(calls: pd.DataFrame, golden_s: float) -> dict[str, Estimate]:
    """A replay's figures. The mean response is over the calls answered, and the rest over all calls."""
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
