"""Deep Q-learning for relocation. RedCon-DQN values stations, and independent DQN values actions."""

import numpy as np
import torch
from torch import Tensor, nn

from models.learning.checkpoints import Parameters
from models.learning.replay_buffer import ReplayBuffer
from models.studies.relocation.features import FEATURE_COUNT, POSTED, STAY
from models.studies.relocation.scorers import by_action, net_of_moves
from models.studies.relocation.training import TrainedLearner, Trainer, Transitions
from models.torch_setup import repeatable

_REPLAY_CAPACITY = 100_000
_UPDATES_PER_TARGET = 80


class RelocationNetwork(nn.Module):
    """Two tanh layers. The embedding is the first layer's weights for a one-hot station."""

    def __init__(self, stations: int, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.station, self.first = nn.Embedding(stations, hidden), nn.Linear(inputs, hidden)
        self.second, self.last = nn.Linear(hidden, hidden), nn.Linear(hidden, outputs)
        nn.init.zeros_(self.station.weight)
        # All values start equal, so no action is favoured before it has been tried.
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, inputs: Tensor, station: Tensor) -> Tensor:
        """The values as [..., output], from the features and the number of each station."""
        hidden = torch.tanh(self.second(torch.tanh(self.first(inputs) + self.station(station))))
        values: Tensor = self.last(hidden)
        return values

    def arrays(self) -> Parameters:
        """A copy of the weights, as `scorers.forward` takes them."""
        return {name: tensor.numpy().astype(np.float64) for name, tensor in self.state_dict().items()}


def train_network(trainer: Trainer, *, by_station: bool, values_newcomers: bool) -> TrainedLearner:
    """RedCon-DQN values the station that an action leads to. Independent DQN has an output per action.

    With `values_newcomers`, a station has a second value, for a unit that moves there.
    """
    settings, (stations, actions) = trainer.settings, trainer.graph.options.shape
    seen, outputs = (1, 1 + values_newcomers) if by_station else (actions, actions)
    learning, replay, done = trainer.learning, ReplayBuffer(_REPLAY_CAPACITY), 0
    with repeatable(trainer.training.seed):
        network = RelocationNetwork(stations, FEATURE_COUNT * seen, settings.hidden_units, outputs)
        optimiser = torch.optim.Adam(network.parameters(), learning.learning_rate, fused=True)
        trainer.report(network.arrays())
        for episodes in trainer.rounds:
            if found := trainer.explore(network.arrays(), episodes, with_features=True):
                replay.add(**found)
            optimiser.param_groups[0]["lr"] = learning.learning_rate * (1 - done / settings.episodes)
            updates, done = episodes * learning.updates_per_episode * bool(replay), done + episodes
            for first in range(0, updates, _UPDATES_PER_TARGET):
                # Targets fixed for a run of updates are a target network, without the copy.
                count = min(_UPDATES_PER_TARGET, updates - first) * learning.batch_size
                sample = replay.sample(count, trainer.rng)
                columns = (
                    *_taken(sample, by_station, outputs),
                    _targets(network, sample, trainer, by_station),
                )
                batches = (torch.split(torch.tensor(column), learning.batch_size) for column in columns)
                for inputs, station, output, target in zip(*batches, strict=True):
                    value = network(inputs, station).gather(1, output[:, None])[:, 0]
                    optimiser.zero_grad()
                    nn.functional.mse_loss(value, target).backward()  # type: ignore[no-untyped-call]
                    optimiser.step()
            trainer.report(network.arrays())
    return trainer.best()


def _taken(sample: Transitions, by_station: bool, outputs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inputs, station and output that value each action taken."""
    features, action = sample["features"], sample["action"]
    if by_station:
        output = np.minimum(action, outputs - 1)
        return features[np.arange(len(action)), action], sample["next_station"], output
    return features.reshape(len(action), -1), sample["station"], action


@torch.no_grad()
def _targets(
    network: RelocationNetwork, sample: Transitions, trainer: Trainer, by_station: bool
) -> np.ndarray:
    features, station = torch.tensor(sample["next_features"]), sample["next_station"]
    if by_station:
        outputs = network(features, torch.tensor(trainer.graph.options[station])).numpy()
        values = by_action(outputs)
        # A unit that has been sent to a call may have left its station empty, and then counts as a newcomer.
        is_empty = sample["next_features"][:, STAY, POSTED] == 0
        values[is_empty, STAY] = outputs[is_empty, STAY, -1]
    else:
        values = network(features.flatten(1), torch.tensor(station)).numpy()
    # The best action is never downhill, so RedCon-DQN's third mask would change nothing here.
    best = net_of_moves(values, sample["next_is_allowed"], trainer.rules.move_cost_s).max(axis=1)
    return np.asarray(sample["reward"] + trainer.learning.discount * best, dtype=np.float32)
