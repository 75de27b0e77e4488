"""Deep Q-learning for dispatch: MAQR with experience replay, and MAQ without.

A step is one dispatch. Its target is the reward plus the discounted value, by the target network, of the
best pair at the fleet's next dispatch.
"""

from copy import deepcopy
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ems_features.arrays import Ints, Records
from ems_features.progress import Progress
from models.learning.checkpoints import Parameters
from models.learning.replay_buffer import ReplayBuffer
from models.policies.training import Training
from models.simulator.world import World
from models.studies.dispatch.fleet import staffed
from models.studies.dispatch.rules import (
    PAIR_INPUTS,
    by_q_value,
    observe,
    q_values,
    rewards,
    state_size,
    unit_and_call,
)
from models.studies.dispatch.settings import DispatchSettings
from models.studies.dispatch.windows import CellGrid, Options, play, wait_s
from models.torch_setup import repeatable

# The target's maximum is over this many pairs, those of the highest reward, so that batches have one shape.
_NEXT_PAIRS = 8
_FIRST_EPSILON, _LAST_EPSILON = 0.5, 0.05
# Stations and cells are many and each is seen seldom: without decay their weights are mostly noise.
_PLACE_DECAY = 1.0

Transitions = dict[str, NDArray[Any]]


class DispatchCheckpoint(NamedTuple):
    """A point on the learning curve, scored on training calls."""

    episode: int
    mean_wait_s: float
    answer_rate: float
    mean_response_s: float


class TrainedQNetwork(NamedTuple):
    """The weights that a training kept, and its learning curve."""

    weights: Parameters
    """Of the checkpoint with the least wait, and of equals the least response."""
    curve: list[DispatchCheckpoint]


class QNetwork(nn.Module):
    """The Q-network for training. It computes the same values as `rules.q_values`, for a batch."""

    def __init__(self, station_count: int, cell_count: int, hidden_units: int) -> None:
        super().__init__()
        self.state = nn.Linear(state_size(station_count, cell_count), hidden_units, bias=False)
        self.station = nn.Embedding(station_count, hidden_units)
        self.cell = nn.Embedding(cell_count, hidden_units)
        self.pair = nn.Linear(PAIR_INPUTS, hidden_units)
        self.hidden = nn.Linear(hidden_units, hidden_units)
        self.value = nn.Linear(hidden_units, 1)
        for weight in self.place_weights():
            nn.init.zeros_(weight)

    def place_weights(self) -> list[Tensor]:
        """The weights that belong to single stations and cells, which alone are decayed."""
        return [self.state.weight, self.station.weight, self.cell.weight]

    def forward(self, state: Tensor, pairs: Tensor, stations: Tensor, cells: Tensor) -> Tensor:
        """The Q-values, as [batch, pair]."""
        first = self.pair(pairs) + self.station(stations) + self.cell(cells) + self.state(state)[:, None]
        values: Tensor = self.value(self.hidden(first.relu()).relu())
        return values[..., 0]

    def arrays(self) -> Parameters:
        """The weights as NumPy views, which change as training goes on."""
        return {name: weight.detach().numpy() for name, weight in self.named_parameters()}


class Learner:
    """An ε-greedy dispatch rule that learns from each dispatch once it has seen the next."""

    def __init__(
        self, network: QNetwork, settings: DispatchSettings, rng: np.random.Generator, *, replays: bool
    ) -> None:
        self._network, self._target, self.weights = network, deepcopy(network), network.arrays()
        self._reward, self._settings, self._rng = settings.reward, settings.learning, rng
        self._replay = ReplayBuffer(self._settings.replay_capacity) if replays else None
        others = [*network.pair.parameters(), *network.hidden.parameters(), *network.value.parameters()]
        groups: list[dict[str, Any]] = [
            {"params": network.place_weights(), "weight_decay": _PLACE_DECAY},
            {"params": others},
        ]
        self._optimiser = torch.optim.AdamW(groups, weight_decay=0, fused=True)
        self._fresh: list[Transitions] = []
        self._last: Transitions | None = None
        self._epsilon, self._updates = _FIRST_EPSILON, 0

    def start_episode(self, share_done: float) -> None:
        """Forget the last dispatch, and lower ε and the learning rate for that share of training done."""
        self._last = None
        self._epsilon = max(_FIRST_EPSILON * (1 - 2 * share_done), _LAST_EPSILON)
        for group in self._optimiser.param_groups:
            group["lr"] = self._settings.learning_rate * (1 - share_done)

    def __call__(self, options: Options) -> tuple[int, int]:
        seen, earned = observe(options), rewards(self._reward, options).ravel().astype(np.float32)

        def rows(pairs: Ints, prefix: str = "") -> Transitions:
            fields = (seen.state, seen.pairs[pairs], seen.stations[pairs], seen.cells[pairs])
            return {prefix + name: field for name, field in zip(seen._fields, fields, strict=True)}

        if self._last is not None:
            # Too few pairs are repeated, which leaves their maximum as it is.
            best = np.argsort(-earned, kind="stable").take(np.arange(_NEXT_PAIRS), mode="wrap")
            self._fresh.append(self._last | rows(best, "next_"))
        if len(self._fresh) == self._settings.dispatches_per_update:
            self._update()
        explores = self._rng.random() < self._epsilon
        pair = int(self._rng.integers(len(earned)) if explores else q_values(self.weights, seen).argmax())
        self._last = rows(np.array([pair])) | {"reward": earned[pair]}
        return unit_and_call(options, pair)

    def _update(self) -> None:
        transitions = {name: np.array([step[name] for step in self._fresh]) for name in self._fresh[0]}
        self._fresh = []
        if self._replay is not None:
            self._replay.add(**transitions)
            transitions = self._replay.sample(self._settings.batch_size, self._rng)
        batch = {name: torch.from_numpy(values) for name, values in transitions.items()}
        inputs = ("state", "pairs", "stations", "cells")
        with torch.no_grad():
            best_next = self._target(*(batch[f"next_{name}"] for name in inputs)).amax(dim=1)
        values = self._network(*(batch[name] for name in inputs))[:, 0]
        loss = nn.functional.smooth_l1_loss(values, batch["reward"] + self._settings.discount * best_next)
        self._optimiser.zero_grad()
        torch.autograd.backward(loss)
        self._optimiser.step()
        self._updates += 1
        if self._updates % self._settings.target_updates == 0:
            self._target.load_state_dict(self._network.state_dict())


def train(
    training: Training,
    grid: CellGrid,
    homes: Ints,
    settings: DispatchSettings,
    *,
    replays: bool,
    progress: Progress,
) -> TrainedQNetwork:
    """Train MAQR if `replays`, or else MAQ. Both have the same first weights, episodes and step count."""
    learning, rng = settings.learning, training.rng("dispatch episodes")

    def stretch(count: int) -> tuple[World, Records]:
        calls = training.shuffled_calls(rng, count)
        return staffed(training.world, homes, calls, settings, rng), calls

    # Queues build up on a few busy days, which one long stretch can miss altogether.
    parts = ceil(learning.checkpoint_calls / learning.episode_calls)
    scored = [stretch(learning.checkpoint_calls // parts) for _ in range(parts)]

    def score(episode: int, weights: Parameters) -> DispatchCheckpoint:
        rule = partial(by_q_value, weights)
        finished = [play(*part, grid, rule, window_s=settings.window_s) for part in scored]
        waits_s = np.concatenate([wait_s(run) for run in finished])
        response_s = np.concatenate([run.response_s for run in finished])
        figures = (waits_s, waits_s <= settings.answer_within_s, response_s)
        return DispatchCheckpoint(episode, *(float(figure.mean()) for figure in figures))

    scored_at = set(np.ceil(np.linspace(0, learning.episodes, learning.checkpoints + 1)))
    with repeatable(training.seed):
        network = QNetwork(training.world.station_count, grid.cell_count, learning.hidden_units)
        learner = Learner(network, settings, training.rng("dispatch exploration"), replays=replays)
        curve, kept = [score(0, learner.weights)], [deepcopy(learner.weights)]
        for episode in range(1, learning.episodes + 1):
            learner.start_episode((episode - 1) / learning.episodes)
            play(*stretch(learning.episode_calls), grid, learner, window_s=settings.window_s)
            if episode in scored_at:
                curve.append(score(episode, learner.weights))
                kept.append(deepcopy(learner.weights))
            progress(episode, learning.episodes)
    # Never the untrained weights. Where no call queues, every rule has the same waits.
    best = min(curve[1:], key=lambda checkpoint: (checkpoint.mean_wait_s, checkpoint.mean_response_s))
    return TrainedQNetwork(kept[curve.index(best)], curve)
