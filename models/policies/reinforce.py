"""Training the score network by REINFORCE with a mean baseline.

The compiled simulator plays the episodes and records each decision's inputs; PyTorch then takes the gradient
of their log-probabilities. Several rollouts meet the same calls, and a call's reward is measured from its
mean over them. That removes the luck of the calls, which would otherwise drown the effect of a decision.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import softmax
from torch import nn

from ems_features.arrays import Floats
from ems_features.progress import Progress
from models.policies import score_network
from models.policies.method import Checkpoint, Fit, Parameters
from models.policies.network import WEIGHT_NAMES
from models.policies.score_network import Scorer, Trail
from models.policies.settings import ScoreNetworkSettings
from models.policies.station_factors import Factors, usual_calls
from models.policies.training import Training
from models.simulator.draws import draw_calls
from models.simulator.policy import Policy
from models.simulator.simulation import simulate
from models.torch_setup import repeatable

# Once the policy has begun to learn, nine stations in ten are less likely than this and add no gradient.
_NEGLIGIBLE_CHANCE = 0.002


class Batch(NamedTuple):
    """Rows of a station's inputs at some decision, and how much a higher score there would have paid."""

    inputs: Floats
    pull: Floats


def train(training: Training, settings: ScoreNetworkSettings, progress: Progress) -> dict[int, Fit]:
    """Train at the smallest fleet size, and carry the weights up through the others."""
    factors = Factors(settings.future_slots, settings.transporting_units, usual_calls(training))
    rng = training.rng("score network")
    budgets = [settings.episodes] + [settings.transfer_episodes] * (len(training.fleet_sizes) - 1)
    ticks = iter(range(1, sum(budgets) + 1))
    fits = {}
    with repeatable(int(rng.integers(2**31))):
        model = make_model(factors.width, settings.hidden_units)
        for size, episodes in zip(training.fleet_sizes, budgets, strict=True):
            learner = _Learner(training, settings, factors, size, model, rng)
            fits[size] = learner.fit(episodes, lambda: progress(next(ticks), sum(budgets)))
    return fits


def make_model(inputs: int, hidden: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, hidden),
        nn.Tanh(),
        nn.Linear(hidden, hidden),
        nn.Tanh(),
        nn.Linear(hidden, 1, bias=False),
    )


def weights_of(model: nn.Module) -> Parameters:
    weights = [tensor.detach().numpy().astype(np.float64) for tensor in model.parameters()]
    return dict(zip(WEIGHT_NAMES, [*weights[:-1], weights[-1].ravel()], strict=True))


class _Learner:
    def __init__(
        self,
        training: Training,
        settings: ScoreNetworkSettings,
        factors: Factors,
        fleet_size: int,
        model: nn.Module,
        rng: np.random.Generator,
    ) -> None:
        self.training, self.settings, self.factors, self.model, self.rng = (
            training,
            settings,
            factors,
            model,
            rng,
        )
        self.start = training.start(fleet_size)
        self.check_calls = training.calls(training.rng("checkpoints"))

    def fit(self, episodes: int, tick: Callable[[], None]) -> Fit:
        optimiser = torch.optim.Adam(self.model.parameters(), lr=self.settings.learning_rate)
        check_every = -(-episodes // self.settings.checkpoints)
        scored = [self._checkpoint(0)]
        for episode in range(1, episodes + 1):
            optimiser.param_groups[0]["lr"] = self.settings.learning_rate * (1 - (episode - 1) / episodes)
            optimiser.zero_grad()
            for batch in self._play():
                self._loss(batch).backward()  # type: ignore[no-untyped-call]
            optimiser.step()
            if episode % check_every == 0 or episode == episodes:
                scored.append(self._checkpoint(episode))
            tick()
        _, best = min(scored, key=lambda pair: pair[0].mean_response_s)
        with torch.no_grad():
            for name, tensor in zip(WEIGHT_NAMES, self.model.parameters(), strict=True):
                tensor.copy_(torch.from_numpy(best[name]).reshape(tensor.shape))
        return Fit(best, tuple(checkpoint for checkpoint, _ in scored))

    def _loss(self, batch: Batch) -> torch.Tensor:
        scores: torch.Tensor = self.model(torch.from_numpy(batch.inputs)).squeeze(-1)
        return -scores @ torch.from_numpy(batch.pull)

    def _play(self) -> Iterator[Batch]:
        """One batch for each rollout, small enough to stay in the processor's cache."""
        world, settings = self.training.world, self.settings
        scorer = self._scorer(self._parameters())
        length = min(settings.window_calls, len(world.received_s))
        for first in self.rng.integers(len(world.received_s) - length + 1, size=settings.windows):
            calls = draw_calls(world, np.arange(first, first + length), self.rng)
            trails = [self._empty_trail(length) for _ in range(settings.rollouts)]
            policies = [Policy(score_network.by_sampling, (scorer, trail), self.start) for trail in trails]
            rewards = -np.array([simulate(world, calls, policy).response_s for policy in policies])
            rewards -= rewards.mean(axis=0)
            returns = [
                discounted_returns(reward, calls["ready_s"], trail.decided_s, settings.horizon_s)
                for reward, trail in zip(rewards, trails, strict=True)
            ]
            # Scaled per stretch, or one with a long queue would outweigh all the others.
            spread = np.std(returns) + 1e-6
            for trail, gained in zip(trails, returns, strict=True):
                yield gradient_batch(trail, gained / spread)

    def _empty_trail(self, length: int) -> Trail:
        return Trail(
            length=np.zeros(1, dtype=np.int64),
            lots=self.rng.random(length),
            inputs=np.zeros(
                (length, self.training.world.station_count, self.factors.width), dtype=np.float32
            ),
            scores=np.zeros((length, self.training.world.station_count), dtype=np.float32),
            station=np.zeros(length, dtype=np.int64),
            # A unit that takes a waiting call at once is never placed, and its row earns nothing.
            decided_s=np.full(length, np.inf),
        )

    def _checkpoint(self, episode: int) -> tuple[Checkpoint, Parameters]:
        world, parameters = self.training.world, self._parameters()
        policy = Policy(score_network.by_network, self._scorer(parameters), self.start)
        response_s = simulate(world, self.check_calls, policy).response_s
        on_time = response_s <= world.rules.target_s
        return Checkpoint(episode, float(response_s.mean()), float(on_time.mean())), parameters

    def _parameters(self) -> Parameters:
        return {"factors": np.array(self.factors, dtype=np.float64), **weights_of(self.model)}

    def _scorer(self, parameters: Parameters) -> Scorer:
        return score_network.load_scorer(parameters, self.training.world.station_count)


def gradient_batch(trail: Trail, advantage: Floats) -> Batch:
    """The gradient of advantage · log softmax with respect to a score is advantage · (chosen − chance)."""
    chance = softmax(trail.scores, axis=1)
    chosen = trail.station[:, None] == np.arange(chance.shape[1])
    kept = (chosen | (chance > _NEGLIGIBLE_CHANCE)) & (advantage[:, None] != 0)
    chance /= np.maximum((chance * kept).sum(axis=1, keepdims=True), 1e-30)
    return Batch(trail.inputs[kept], ((chosen - chance) * advantage[:, None])[kept].astype(np.float32))


def discounted_returns(rewards: Floats, earned_s: Floats, decided_s: Floats, horizon_s: float) -> Floats:
    """For each decision, the later rewards, discounted by the time until them. `earned_s` ascends."""
    from_here = np.append(rewards, 0.0).tolist()
    kept = np.exp(-np.diff(earned_s, append=earned_s[-1]) / horizon_s).tolist()
    for call in reversed(range(len(rewards))):
        from_here[call] += kept[call] * from_here[call + 1]
    following = np.searchsorted(earned_s, decided_s)
    wait_s = np.maximum(earned_s[np.minimum(following, len(rewards) - 1)] - decided_s, 0)
    return np.asarray(np.array(from_here)[following] * np.exp(-wait_s / horizon_s))
