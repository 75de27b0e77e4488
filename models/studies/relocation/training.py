"""What the learners share: games on the training days, and keeping the best checkpoint."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ems_features.arrays import Floats, Ints
from models.policies.method import Parameters
from models.policies.training import Training
from models.studies.relocation.episodes import Episode, Scorer, TickBatch, play
from models.studies.relocation.features import StationGraph
from models.studies.relocation.scorers import VALUE_UNIT_S
from models.studies.relocation.settings import Learning, RelocationRules, RelocationSettings, Reward

# JOINED: Finished games as transitions: one for each unit that was idle at a tick.
#
# As in the paper's equation 3, a transition ends at the next tick at the station chosen, even if the unit has
# been sent to a call by then.

Transitions: TypeAlias = dict[str, NDArray[Any]]


def transitions(
    games: Sequence[Episode], turns: Sequence[TickBatch], reward: Reward, *, with_features: bool
) -> Transitions:
    """`features` and `next_features` are [transition, action, feature]. `reward` omits the move's cost."""
    options = turns[0].sight.region.options
    tick = np.repeat(np.arange(len(turns)), [len(turn.unit) for turn in turns])
    columns = [np.concatenate(column) for column in zip(*(turn[2:] for turn in turns), strict=True)]
    goes_on = np.array([*(turn.is_live for turn in turns), np.zeros(len(games), bool)])[tick + 1, columns[0]]
    tick, game, unit, station, action = (column[goes_on] for column in (tick, *columns))
    target = options[station, action]
    if reward == "time_saved":
        reward_s = np.array([time_saved_s(each, len(turns)) for each in games])[game, tick, unit]
    else:
        reward_s = -np.array([station_response_s(each, len(turns)) for each in games])[game, tick, target]
    day_share = np.array([turn.sight.day_share for turn in turns])
    found = {
        "day_share": day_share[tick, game],
        "station": station,
        "action": action,
        "reward": (reward_s / VALUE_UNIT_S).astype(np.float32),
        "next_day_share": day_share[tick + 1, game],
        "next_station": target,
        "next_is_allowed": np.array([turn.sight.is_allowed for turn in turns])[tick + 1, game, target],
    }
    if with_features:
        features = np.array([turn.sight.features for turn in turns])
        found["features"] = features[tick[:, None], game[:, None], options[station]]
        found["next_features"] = features[tick[:, None] + 1, game[:, None], options[target]]
    return found


def time_saved_s(game: Episode, ticks: int) -> Floats:
    """[tick, unit]: the response that each unit saved the calls it was sent to."""
    log, saved_s = game.dispatches, np.zeros((ticks + 1, len(game.units)))
    np.add.at(saved_s, (log["tick"] + 1, log["unit"]), game.saved_s)
    return saved_s[1:]


def station_response_s(game: Episode, ticks: int) -> Floats:
    """[tick, station]: the mean response of the calls nearest each station; 0 without any."""
    calls, tick_s = game.state.calls, game.settings.tick_s
    # A call that is ready at the instant of a tick comes before it.
    row = (np.ceil(calls["ready_s"] / tick_s) - np.ceil(calls["received_s"].min() / tick_s)).astype(np.int64)
    total_s, count = np.zeros((2, max(ticks, row.max()) + 1, game.simulation.world.station_count))
    np.add.at(total_s, (row, game.nearest_station), game.charged_s)
    np.add.at(count, (row, game.nearest_station), 1)
    return np.asarray(total_s / np.maximum(count, 1))[1 : ticks + 1]


_DAY_S = 86_400
_GAMES_AT_ONCE = 16
_DAYS_PER_CHECKPOINT_GAME = 2


class RelocationCheckpoint(NamedTuple):
    episode: int
    charged_response_s: float
    moves_per_call: float


class TrainedLearner(NamedTuple):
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
        self.region, self.rng = StationGraph.of(training, settings), training.rng("relocation learner")
        self.rounds = [
            min(_GAMES_AT_ONCE, settings.episodes - done)
            for done in range(0, settings.episodes, _GAMES_AT_ONCE)
        ]
        """The episodes that are played together, between updates."""
        self._build, self._call_rng = build, training.rng("relocation calls")
        self._play = partial(play, takes_turns=takes_turns)
        self._start = training.start(fleet_size)
        self._starts: list[Ints] = [self._start] * _GAMES_AT_ONCE
        self._daily_calls = max(round(len(training.world.received_s) * _DAY_S / training.end_s), 2)
        self._episode, self._usual_reward = 0, np.nan
        self._checkpoints: list[tuple[RelocationCheckpoint, Parameters]] = []

    def explore(self, parameters: Parameters, episodes: int, *, with_features: bool) -> Transitions | None:
        """Play a round; None if its calls were over before a second tick."""
        games = [self._game(self._call_rng, 1, start) for start in self._starts[:episodes]]
        scorer, turns = self._build(parameters, self.rules.move_cost_s), list[TickBatch]()
        self._play(
            games, self.region, scorer, self.rng, exploration=self.settings.exploration, record=turns.append
        )
        # The fleet carries over, or no learner would see where its moves lead over many days.
        self._starts = [game.units["station"].astype(np.int64) for game in games]
        self._episode += episodes
        found = transitions(games, turns, self._reward, with_features=with_features) if turns else {}
        if not len(found.get("reward", ())):
            return None
        # A constant changes no choice, and without it values take hundreds of updates to reach their level.
        if np.isnan(self._usual_reward):
            self._usual_reward = float(found["reward"].mean())
        return found | {"reward": found["reward"] - self._usual_reward}

    def report(self, parameters: Parameters) -> None:
        """Call it before the first round and after each. It scores a checkpoint when one is due."""
        settings = self.settings
        if self._episode * settings.checkpoints // settings.episodes >= len(self._checkpoints):
            self._checkpoints.append((self._score(parameters), {k: v.copy() for k, v in parameters.items()}))

    def best(self) -> TrainedLearner:
        _, parameters = min(self._checkpoints[1:], key=lambda pair: pair[0].charged_response_s)
        return TrainedLearner(parameters, tuple(checkpoint for checkpoint, _ in self._checkpoints))

    def _score(self, parameters: Parameters) -> RelocationCheckpoint:
        rng, days = self.training.rng("relocation checkpoint"), self.settings.checkpoint_days
        games = [
            self._game(rng, min(_DAYS_PER_CHECKPOINT_GAME, days - done), self._start)
            for done in range(0, days, _DAYS_PER_CHECKPOINT_GAME)
        ]
        self._play(games, self.region, self._build(parameters, self.rules.move_cost_s), rng)
        charged_s = np.concatenate([game.charged_s for game in games])
        moves = sum(int(game.state.outcomes["moves"].sum()) for game in games)
        return RelocationCheckpoint(self._episode, float(charged_s.mean()), moves / len(charged_s))

    def _game(self, rng: np.random.Generator, days: int, start: Ints) -> Episode:
        calls = self.training.shuffled_calls(rng, days * self._daily_calls)
        return Episode(self.training.world, calls, start, self.rules, self.settings)
