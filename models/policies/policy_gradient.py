"""Training a network that scores stations, by policy gradient: REINFORCE with a mean baseline.

The compiled simulator plays the episodes and records each decision's inputs. PyTorch then takes one Adam step
on their log-probabilities, so the update is on-policy and nothing is clipped. Several rollouts meet the same
calls (common random numbers), and a call's reward is measured from its mean over them. Otherwise the variance
between calls would drown the effect of a decision.
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import softmax
from torch import nn

from ems_features.arrays import Bools, Floats
from ems_features.progress import Progress
from models.learning.checkpoints import Checkpoint, Parameters
from models.learning.exploration import Trajectory, empty_trajectory
from models.learning.network import WEIGHT_NAMES
from models.learning.shallow import ShallowModel
from models.policies.hyperparameters import LearnerSettings
from models.policies.method import Fit
from models.policies.training import Training
from models.simulator.policy import Policy
from models.simulator.simulation import Simulation, simulate
from models.torch_setup import one_thread

# Once the policy has begun to learn, nine stations in ten are less likely than this and add no gradient.
_NEGLIGIBLE_CHANCE = 0.002


@dataclass(frozen=True)
class TrainablePolicy:
    """What `train` needs to know of a policy that contains a network."""

    name: str
    input_count: int
    build: Callable[[Training, int, Parameters, Trajectory | None], Policy]
    """Given a trajectory, the policy draws its stations and records them there."""
    fixed_parameters: Callable[[int], Parameters]
    """Gives the parameters other than the network's weights, for a fleet size."""
    starts_at_zero: bool
    """Set for a network that corrects a rule. The correction is kept only where it beats the rule."""
    used_inputs: Bools | None = None
    """[input]: by default all. The weights of the unused inputs start at zero and stay there."""
    shallow_model: Callable[[], ShallowModel] | None = None
    """Makes what is trained in place of the network."""
    costs: Callable[[Simulation, Trajectory | None], Floats] | None = None
    """Gives each call's negative reward; by default `Training.costs`. A checkpoint passes no trajectory."""


@dataclass(frozen=True)
class NetworkFit(Fit):
    """A fit that also keeps the parameters of every checkpoint."""

    snapshots: tuple[Parameters, ...] = ()
    """The parameters at each point of the curve."""


class GradientBatch(NamedTuple):
    """Rows of a station's inputs at a decision, and in `pull` the objective's gradient by that score."""

    inputs: Floats
    pull: Floats


def train(
    training: Training, trainable: TrainablePolicy, settings: LearnerSettings, progress: Progress
) -> dict[int, Fit]:
    """Train at each fleet size, from the smallest up. Each size starts from the weights of the one before."""
    rng = training.rng(trainable.name)
    budgets = [settings.episodes] + [settings.transfer_episodes] * (len(training.fleet_sizes) - 1)
    ticks = iter(range(1, sum(budgets) + 1))
    model = _first_model(trainable, settings, rng)
    fits = {}
    with one_thread():
        for size, episodes in zip(training.fleet_sizes, budgets, strict=True):
            learner = _Learner(training, trainable, settings, size, model, rng)
            fits[size] = learner.fit(episodes, lambda: progress(next(ticks), sum(budgets)))
    return fits


def _first_model(
    trainable: TrainablePolicy, settings: LearnerSettings, rng: np.random.Generator
) -> nn.Module:
    if trainable.shallow_model:
        return trainable.shallow_model()
    model = make_model(
        trainable.input_count, settings.hidden_units, rng, starts_at_zero=trainable.starts_at_zero
    )
    if trainable.used_inputs is not None:
        next(model.parameters()).data[:, torch.from_numpy(~trainable.used_inputs)] = 0
    return model


def make_model(
    inputs: int, hidden: int, rng: np.random.Generator, *, starts_at_zero: bool = False
) -> nn.Module:
    """Two tanh layers and one output, drawn from `rng`. With `starts_at_zero`, every output is 0 at first."""
    layers = nn.Linear(inputs, hidden), nn.Linear(hidden, hidden), nn.Linear(hidden, 1, bias=False)
    # From our own stream: PyTorch's is shared with the learners on other threads.
    for layer in layers:
        bound = 0.0 if starts_at_zero and layer is layers[-1] else layer.in_features**-0.5
        for tensor in layer.parameters():
            tensor.data.copy_(torch.from_numpy(rng.uniform(-bound, bound, tensor.shape)))
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])


def weights_of(model: nn.Module) -> Parameters:
    """A model's weights, as `network.load_network` takes them."""
    if isinstance(model, ShallowModel):
        return model.as_network()
    weights = [tensor.detach().numpy().astype(np.float64) for tensor in model.parameters()]
    return dict(zip(WEIGHT_NAMES, [*weights[:-1], weights[-1].ravel()], strict=True))


class _Scored(NamedTuple):
    cost: float
    checkpoint: Checkpoint
    parameters: Parameters
    model_state: dict[str, Any]


@dataclass
class _Learner:
    training: Training
    trainable: TrainablePolicy
    settings: LearnerSettings
    size: int
    model: nn.Module
    rng: np.random.Generator

    def fit(self, episodes: int, tick: Callable[[], None]) -> Fit:
        optimiser = torch.optim.Adam(self.model.parameters())
        check_every = -(-episodes // self.settings.checkpoints)
        scored = [self._score(0, self._parameters())]
        for episode in range(1, episodes + 1):
            optimiser.param_groups[0]["lr"] = self.settings.learning_rate * (1 - (episode - 1) / episodes)
            optimiser.zero_grad()
            for batch in self._play():
                self._loss(batch).backward()  # type: ignore[no-untyped-call]
            optimiser.step()
            if episode % check_every == 0 or episode == episodes:
                scored.append(self._score(episode, self._parameters()))
            tick()

        best = min(scored, key=lambda entry: entry.cost)
        self.model.load_state_dict(best.model_state)
        if self.trainable.starts_at_zero:
            silenced = best.parameters | {WEIGHT_NAMES[-1]: 0 * best.parameters[WEIGHT_NAMES[-1]]}
            best = min(best, self._score(0, silenced), key=lambda entry: entry.cost)
        curve = tuple(entry.checkpoint for entry in scored)
        return NetworkFit(best.parameters, curve, tuple(entry.parameters for entry in scored))

    def _loss(self, batch: GradientBatch) -> torch.Tensor:
        used = self.trainable.used_inputs
        scores = self.model(torch.from_numpy(batch.inputs if used is None else batch.inputs * used))
        loss: torch.Tensor = -scores.squeeze(-1) @ torch.from_numpy(batch.pull)
        if isinstance(self.model, ShallowModel):
            calls = min(self.settings.window_calls, len(self.training.world.received_s))
            return loss + calls * self.settings.rollouts * self.model.penalty()
        return loss

    def _costs(self, simulation: Simulation, trajectory: Trajectory | None = None) -> Floats:
        own = self.trainable.costs
        return own(simulation, trajectory) if own else self.training.costs(simulation)

    def _play(self) -> Iterator[GradientBatch]:
        """One batch for each stretch of calls."""
        training, settings, parameters = self.training, self.settings, self._parameters()
        shape = (training.world.station_count, self.trainable.input_count)
        for _ in range(settings.windows):
            calls = training.shuffled_calls(self.rng, settings.window_calls)
            trajectories = [empty_trajectory(len(calls), *shape, self.rng) for _ in range(settings.rollouts)]
            policies = [
                self.trainable.build(training, self.size, parameters, trajectory)
                for trajectory in trajectories
            ]
            rewards = -np.array(
                [
                    self._costs(simulate(training.world, calls, policy), trajectory)
                    for policy, trajectory in zip(policies, trajectories, strict=True)
                ]
            )
            rewards -= rewards.mean(axis=0)
            returns = [
                discounted_returns(reward, calls["ready_s"], trajectory.decided_s, settings.horizon_s)
                for reward, trajectory in zip(rewards, trajectories, strict=True)
            ]
            # Scaled per stretch, or one with a long queue would outweigh all the others.
            spread = np.std(returns) + 1e-6
            batches = [
                gradient_batch(trajectory, gained / spread)
                for trajectory, gained in zip(trajectories, returns, strict=True)
            ]
            yield GradientBatch(*(np.concatenate(part) for part in zip(*batches, strict=True)))

    def _score(self, episode: int, parameters: Parameters) -> _Scored:
        """Score a checkpoint on the training days as they happened, which no shuffled episode replays."""
        training, rng = self.training, self.training.rng("checkpoints")
        policy = self.trainable.build(training, self.size, parameters, None)
        replays = [
            simulate(training.world, training.calls(rng), policy)
            for _ in range(max(round(self.settings.checkpoint_calls / len(training.world.received_s)), 1))
        ]
        response_s, on_time, cost = np.mean(
            [[run.response_s.mean(), run.is_on_time.mean(), self._costs(run).mean()] for run in replays],
            axis=0,
        )
        checkpoint = Checkpoint(episode, response_s, on_time)
        return _Scored(cost, checkpoint, parameters, deepcopy(self.model.state_dict()))

    def _parameters(self) -> Parameters:
        return self.trainable.fixed_parameters(self.size) | weights_of(self.model)


def gradient_batch(trajectory: Trajectory, advantage: Floats) -> GradientBatch:
    """A rollout's gradient by each score, advantage · (chosen − probability), without negligible stations."""
    chance = softmax(trajectory.scores, axis=1)
    chosen = trajectory.station[:, None] == np.arange(chance.shape[1])
    kept = (chosen | (chance > _NEGLIGIBLE_CHANCE)) & (advantage[:, None] != 0)
    chance /= np.maximum((chance * kept).sum(axis=1, keepdims=True), 1e-30)
    return GradientBatch(
        trajectory.inputs[kept], ((chosen - chance) * advantage[:, None])[kept].astype(np.float32)
    )


def discounted_returns(rewards: Floats, earned_s: Floats, decided_s: Floats, horizon_s: float) -> Floats:
    """For each decision, the later rewards, discounted by the time until them. `earned_s` ascends."""
    from_here = np.append(rewards, 0.0).tolist()
    kept = np.exp(-np.diff(earned_s, append=earned_s[-1]) / horizon_s).tolist()
    for call in reversed(range(len(rewards))):
        from_here[call] += kept[call] * from_here[call + 1]
    following = np.searchsorted(earned_s, decided_s)
    wait_s = np.maximum(earned_s[np.minimum(following, len(rewards) - 1)] - decided_s, 0)
    return np.asarray(np.array(from_here)[following] * np.exp(-wait_s / horizon_s))
