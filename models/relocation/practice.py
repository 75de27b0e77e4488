"""What the learners share: games on the training days, and keeping the best checkpoint."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Ints
from models.policies.method import Parameters
from models.policies.training import Training
from models.relocation.experience import Transitions, transitions
from models.relocation.game import Game
from models.relocation.play import Scorer, Turn, play
from models.relocation.settings import Learning, RelocationRules, RelocationSettings, Reward
from models.relocation.sight import Region

_DAY_S = 86_400
_GAMES_AT_ONCE = 16
_DAYS_PER_CHECKPOINT_GAME = 2


class Checkpoint(NamedTuple):
    episode: int
    charged_response_s: float
    moves_per_call: float


class Learned(NamedTuple):
    parameters: Parameters
    """Those of the best checkpoint after the untrained one."""
    curve: tuple[Checkpoint, ...]


class Practice:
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
        self.region, self.rng = Region.of(training, settings), training.rng("relocation learner")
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
        self._checkpoints: list[tuple[Checkpoint, Parameters]] = []

    def explore(self, parameters: Parameters, episodes: int, *, with_features: bool) -> Transitions | None:
        """Play a round; None if its calls were over before a second tick."""
        games = [self._game(self._call_rng, 1, start) for start in self._starts[:episodes]]
        scorer, turns = self._build(parameters, self.rules.move_cost_s), list[Turn]()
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

    def best(self) -> Learned:
        _, parameters = min(self._checkpoints[1:], key=lambda pair: pair[0].charged_response_s)
        return Learned(parameters, tuple(checkpoint for checkpoint, _ in self._checkpoints))

    def _score(self, parameters: Parameters) -> Checkpoint:
        rng, days = self.training.rng("relocation checkpoint"), self.settings.checkpoint_days
        games = [
            self._game(rng, min(_DAYS_PER_CHECKPOINT_GAME, days - done), self._start)
            for done in range(0, days, _DAYS_PER_CHECKPOINT_GAME)
        ]
        self._play(games, self.region, self._build(parameters, self.rules.move_cost_s), rng)
        charged_s = np.concatenate([game.charged_s for game in games])
        moves = sum(int(game.state.outcomes["moves"].sum()) for game in games)
        return Checkpoint(self._episode, float(charged_s.mean()), moves / len(charged_s))

    def _game(self, rng: np.random.Generator, days: int, start: Ints) -> Game:
        calls = self.training.shuffled_calls(rng, days * self._daily_calls)
        return Game(self.training.world, calls, start, self.rules, self.settings)
