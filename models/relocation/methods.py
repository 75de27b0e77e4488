"""The methods by name: training the learners, and replaying a trial under any of them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ems_features.arrays import Ints
from ems_features.progress import silent
from models.evaluation import Trial
from models.policies.gain_rule import GAIN_RULE
from models.policies.method import Parameters
from models.policies.training import Training
from models.relocation import scorers
from models.relocation.game import Game
from models.relocation.play import play
from models.relocation.practice import Learned, Practice
from models.relocation.settings import RelocationRules, RelocationSettings, Reward
from models.relocation.sight import Region
from models.relocation.tabular import train_table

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
) -> Learned:
    """One of the `LEARNERS`."""
    takes_turns = method == "redcon_turns"
    practice = Practice(
        reward, training, fleet_size, rules, settings, LEARNERS[method], takes_turns=takes_turns
    )
    if LEARNERS[method] is scorers.by_table:
        return train_table(practice, is_on_policy=method == "sarsa")
    from models.relocation.dqn import train_network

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
    games = [Game(trial.world, calls, start, rules, settings) for calls in trial.draws]
    scorer = LEARNERS[method](parameters or {}, rules.move_cost_s) if method in LEARNERS else FIXED[method]
    rng = training.rng("relocation replay")
    play(
        games,
        Region.of(training, settings),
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
    games = [Game(world, calls, policy.start, rules, settings, policy) for calls in trial.draws]
    play(games, Region.of(training, settings), None, training.rng("relocation replay"))
    return _test_calls(trial, games), parameters


def _test_calls(trial: Trial, games: list[Game]) -> pd.DataFrame:
    frames = []
    for number, game in enumerate(games):
        calls, frame = game.state.calls, trial.test_calls([game.simulation]).assign(replication=number)
        scored = np.flatnonzero(calls["is_scored"])
        rows = scored[np.lexsort((calls["site"][scored], calls["received_s"][scored]))]
        names = ("response_s", "charged_s", "is_lost", "is_from_nearest")
        frames.append(frame.assign(**{name: getattr(game, name)[rows] for name in names}))
    return pd.concat(frames, ignore_index=True)
