"""Training the relocation learners: episodes, transitions and checkpoints, and tabular Q-learning and SARSA.

All units share the tabular learners' one table, and a unit knows only the time and its station.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ems_features.arrays import Floats, Ints
from ems_features.local_time import DAY_S
from models.learning.checkpoints import Parameters
from models.policies.training import Training
from models.studies.relocation.episodes import Episode, Scorer, TickBatch, choose, play
from models.studies.relocation.features import StationGraph
from models.studies.relocation.scorers import VALUE_UNIT_S, block_of_day, net_of_moves
from models.studies.relocation.settings import Learning, RelocationRules, RelocationSettings, Reward

Transitions: TypeAlias = dict[str, NDArray[Any]]
_EPISODES_AT_ONCE = 16
_DAYS_PER_CHECKPOINT_EPISODE = 2


class RelocationCheckpoint(NamedTuple):
    """A point on the learning curve, scored on training calls."""

    episode: int
    charged_response_s: float
    moves_per_call: float


class TrainedLearner(NamedTuple):
    """The parameters that a training kept, and its learning curve."""

    parameters: Parameters
    """Those of the best checkpoint after the untrained one."""
    curve: tuple[RelocationCheckpoint, ...]


class Trainer:
    """One learner's training. Every learner meets the same calls."""

    def __init__(
        self,
        reward: Reward,
        training: Training,
        fleet_size: int,
        rules: RelocationRules,
        settings: RelocationSettings,
        build: Callable[[Parameters, float], Scorer],
        *,
        takes_turns: bool,
    ) -> None:
        self._reward, self.training, self.rules, self.settings = reward, training, rules, settings
        self.learning: Learning = getattr(settings, reward)
        self.graph, self.rng = StationGraph.of(training, settings), training.rng("relocation learner")
        self.rounds = [
            min(_EPISODES_AT_ONCE, settings.episodes - done)
            for done in range(0, settings.episodes, _EPISODES_AT_ONCE)
        ]
        """The episodes that are played together, between updates."""
        self._build, self._call_rng = build, training.rng("relocation calls")
        self._play = partial(play, takes_turns=takes_turns)
        self._start = training.start(fleet_size)
        self._starts: list[Ints] = [self._start] * _EPISODES_AT_ONCE
        self._daily_calls = max(round(len(training.world.received_s) * DAY_S / training.end_s), 2)
        self._episode, self._usual_reward = 0, np.nan
        self._checkpoints: list[tuple[RelocationCheckpoint, Parameters]] = []

    def explore(self, parameters: Parameters, count: int, *, with_features: bool) -> Transitions | None:
        """Play `count` episodes and return their transitions; None if the calls end before a second tick."""
        episodes = [self._new_episode(self._call_rng, 1, start) for start in self._starts[:count]]
        scorer, batches = self._build(parameters, self.rules.move_cost_s), list[TickBatch]()
        epsilon = self.settings.exploration
        self._play(episodes, self.graph, scorer, self.rng, exploration=epsilon, record=batches.append)
        # The fleet carries over, or no learner would see where its moves lead over many days.
        self._starts = [episode.units["station"].astype(np.int64) for episode in episodes]
        self._episode += count
        found = _transitions(episodes, batches, self._reward, with_features=with_features) if batches else {}
        if not len(found.get("reward", ())):
            return None
        # A constant changes no choice, and without it values take hundreds of updates to reach their level.
        if np.isnan(self._usual_reward):
            self._usual_reward = float(found["reward"].mean())
        return found | {"reward": found["reward"] - self._usual_reward}

    def report(self, parameters: Parameters) -> None:
        """Score a checkpoint if one is due. Call it before the first round and after each."""
        settings = self.settings
        if self._episode * settings.checkpoints // settings.episodes >= len(self._checkpoints):
            self._checkpoints.append((self._score(parameters), {k: v.copy() for k, v in parameters.items()}))

    def best(self) -> TrainedLearner:
        """The checkpoint with the least charged response, other than the untrained one."""
        _, parameters = min(self._checkpoints[1:], key=lambda pair: pair[0].charged_response_s)
        return TrainedLearner(parameters, tuple(checkpoint for checkpoint, _ in self._checkpoints))

    def _score(self, parameters: Parameters) -> RelocationCheckpoint:
        rng, days = self.training.rng("relocation checkpoint"), self.settings.checkpoint_days
        episodes = [
            self._new_episode(rng, min(_DAYS_PER_CHECKPOINT_EPISODE, days - done), self._start)
            for done in range(0, days, _DAYS_PER_CHECKPOINT_EPISODE)
        ]
        self._play(episodes, self.graph, self._build(parameters, self.rules.move_cost_s), rng)
        charged_s = np.concatenate([episode.charged_s for episode in episodes])
        moves = sum(int(episode.state.outcomes["moves"].sum()) for episode in episodes)
        return RelocationCheckpoint(self._episode, float(charged_s.mean()), moves / len(charged_s))

    def _new_episode(self, rng: np.random.Generator, days: int, start: Ints) -> Episode:
        calls = self.training.shuffled_calls(rng, days * self._daily_calls)
        return Episode(self.training.world, calls, start, self.rules, self.settings)


def _transitions(
    episodes: Sequence[Episode], batches: Sequence[TickBatch], reward: Reward, *, with_features: bool
) -> Transitions:
    """One transition for each unit that was idle at a tick of the finished episodes.

    As in the paper's equation 3, a transition ends at the next tick at the station chosen, even if the unit
    has been sent to a call by then. `features` and `next_features` are [transition, action, feature].
    `reward` omits the move's cost.
    """
    options = batches[0].observation.graph.options
    tick = np.repeat(np.arange(len(batches)), [len(batch.unit) for batch in batches])
    columns = [np.concatenate(column) for column in zip(*(batch[2:] for batch in batches), strict=True)]
    is_live = np.array([*(batch.is_live for batch in batches), np.zeros(len(episodes), bool)])
    goes_on = is_live[tick + 1, columns[0]]
    tick, episode, unit, station, action = (column[goes_on] for column in (tick, *columns))
    target = options[station, action]
    if reward == "time_saved":
        reward_s = np.array([time_saved_s(each, len(batches)) for each in episodes])[episode, tick, unit]
    else:
        response_s = np.array([station_response_s(each, len(batches)) for each in episodes])
        reward_s = -response_s[episode, tick, target]
    day_share = np.array([batch.observation.day_share for batch in batches])
    is_allowed = np.array([batch.observation.is_allowed for batch in batches])
    found = {
        "day_share": day_share[tick, episode],
        "station": station,
        "action": action,
        "reward": (reward_s / VALUE_UNIT_S).astype(np.float32),
        "next_day_share": day_share[tick + 1, episode],
        "next_station": target,
        "next_is_allowed": is_allowed[tick + 1, episode, target],
    }
    if with_features:
        features = np.array([batch.observation.features for batch in batches])
        found["features"] = features[tick[:, None], episode[:, None], options[station]]
        found["next_features"] = features[tick[:, None] + 1, episode[:, None], options[target]]
    return found


def time_saved_s(episode: Episode, ticks: int) -> Floats:
    """[tick, unit]: the response that each unit saved the calls it was sent to."""
    log, saved_s = episode.dispatches, np.zeros((ticks + 1, len(episode.units)))
    np.add.at(saved_s, (log["tick"] + 1, log["unit"]), episode.saved_s)
    return saved_s[1:]


def station_response_s(episode: Episode, ticks: int) -> Floats:
    """[tick, station]: the mean response of the calls nearest each station; 0 without any."""
    calls, tick_s = episode.state.calls, episode.settings.tick_s
    # A call that is ready at the instant of a tick comes before it.
    row = (np.ceil(calls["ready_s"] / tick_s) - np.ceil(calls["received_s"].min() / tick_s)).astype(np.int64)
    total_s, count = np.zeros((2, max(ticks, row.max()) + 1, episode.simulation.world.station_count))
    np.add.at(total_s, (row, episode.nearest_station), episode.charged_s)
    np.add.at(count, (row, episode.nearest_station), 1)
    return np.asarray(total_s / np.maximum(count, 1))[1 : ticks + 1]


_SWEEPS = 10


def train_table(trainer: Trainer, *, is_on_policy: bool) -> TrainedLearner:
    """Train the table. SARSA (on-policy) looks ahead to the action it would take, Q-learning to the best."""
    settings = trainer.settings
    table = np.zeros((settings.table_blocks, *trainer.graph.options.shape))
    exploration = settings.exploration if is_on_policy else 0.0
    trainer.report({"table": table})
    for number, episodes in enumerate(trainer.rounds):
        found = trainer.explore({"table": table}, episodes, with_features=False)
        step = settings.table_step * (1 - number / len(trainer.rounds))
        for part in range(_SWEEPS) if found else ():
            batch = {name: values[part::_SWEEPS] for name, values in (found or {}).items()}
            values = table[block_of_day(batch["next_day_share"], table), batch["next_station"]]
            ahead = net_of_moves(values, batch["next_is_allowed"], trainer.rules.move_cost_s)
            next_value = ahead[np.arange(len(ahead)), choose(ahead, exploration, trainer.rng)]
            update(table, batch, batch["reward"] + trainer.learning.discount * next_value, step)
        trainer.report({"table": table})
    return trainer.best()


def update(table: Floats, batch: Transitions, targets: Floats, step: float) -> None:
    """A cell visited n times goes as far towards its mean target as n single steps would take it."""
    cells = block_of_day(batch["day_share"], table), batch["station"], batch["action"]
    visits, errors = np.zeros((2, *table.shape))
    np.add.at(visits, cells, 1)
    np.add.at(errors, cells, targets - table[cells])
    table += (1 - (1 - step) ** visits) * errors / np.maximum(visits, 1)
