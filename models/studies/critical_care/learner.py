"""The cars' score network, and its training by PPO-style policy gradient. This module imports PyTorch.

Each episode's choices serve several gradient steps, under PPO's clipped objective. There is no value network:
the baseline is the mean over rollouts that meet the same calls.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from ems_features.arrays import Bools, Floats, Ints, Records
from ems_features.progress import Progress, silent
from models.learning.checkpoints import Checkpoint, Parameters
from models.policies.method import Fit
from models.policies.training import Training
from models.simulator.simulation import Simulation
from models.simulator.world import World
from models.studies.critical_care.factors import RegionFactors
from models.studies.critical_care.placement import Choices, PlacementRule, advantages
from models.studies.critical_care.regions import Regions
from models.studies.critical_care.settings import FACTORS, CriticalCareSettings, Factor
from models.torch_setup import repeatable

_LEAST_WINDOW_CALLS = 3
_CLIP = 0.3
# A choice that was all but certain has next to no gradient, so only a sample of those is kept.
_KEPT_PER_DOUBT = 5.0


class Design(NamedTuple):
    """What a network sees, and how its scores are used."""

    factors: tuple[Factor, ...] = FACTORS
    with_saving: bool = True
    rescores: bool = True


class ScoreNetwork(nn.Module):
    """Two tanh layers beside a linear path, shared by all regions. Untrained, it scores them all alike."""

    def __init__(self, inputs: int, hidden_units: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(inputs, hidden_units), nn.Linear(hidden_units, hidden_units)
        self.output, self.direct = nn.Parameter(torch.zeros(hidden_units)), nn.Parameter(torch.zeros(inputs))

    def forward(self, inputs: torch.Tensor, is_allowed: torch.Tensor) -> torch.Tensor:
        """[choice, region]: the scores, with −∞ where a region is not allowed."""
        hidden = torch.tanh(self.second(torch.tanh(self.first(inputs))))
        return (hidden @ self.output + inputs @ self.direct).masked_fill(~is_allowed, -torch.inf)


class _Experience(NamedTuple):
    inputs: Floats
    is_allowed: Bools
    region: Ints
    log_chance: Floats
    weight: Floats
    """One over its chance of having been kept."""
    cost_s: Floats
    """The second and third terms of eq. 6.5, which fall due at once."""
    play: Ints
    now_s: Floats


@dataclass
class Agent:
    """A network with all that it needs to place a fleet."""

    network: ScoreNetwork
    factors: RegionFactors
    placement: PlacementRule
    start: Ints

    @classmethod
    def untrained(
        cls, training: Training, size: int, settings: CriticalCareSettings, design: Design
    ) -> "Agent":
        """An agent with seeded first weights, for a fleet of `size` cars."""
        regions = training.once("regions", lambda: Regions.of(training))
        factors = RegionFactors(
            regions,
            future_slots=settings.future_slots,
            factors=design.factors,
            with_saving=design.with_saving,
        )
        with repeatable(training.seed):
            network = ScoreNetwork(factors.width, settings.hidden_units)
        return cls(
            network, factors, PlacementRule(regions, settings.tick_s, design.rescores), training.start(size)
        )

    def weights(self) -> Parameters:
        """A copy of the network's weights, as `load` takes them."""
        return {name: array.numpy().astype(np.float64) for name, array in self.network.state_dict().items()}

    def load(self, weights: Parameters) -> "Agent":
        """Set the network's weights, and return the agent."""
        self.network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        return self

    def scores(self, inputs: Floats, is_allowed: Bools) -> Floats:
        """[choice, region]: the network's scores, without gradients."""
        with torch.inference_mode():
            return np.asarray(self.network(torch.from_numpy(inputs), torch.from_numpy(is_allowed)).numpy())

    def best_regions(self, choices: Choices) -> Ints:
        """For each choice, the allowed region with the best score; of equal scores, the nearest."""
        scores = self.scores(self.factors.inputs(choices.seen), choices.is_allowed)
        is_best = scores == scores.max(axis=1, keepdims=True)
        return np.asarray(np.where(is_best, choices.seen.drive_s, np.inf).argmin(axis=1))

    def play(self, world: World, stretches: list[Records]) -> list[Simulation]:
        """Simulate each stretch of calls to its end, always choosing the best region."""
        placement = replace(self.placement, is_greedy=True)
        with repeatable(0):
            plays = placement.play(world, stretches, self.start, self.best_regions)
        return [play.simulation for play in plays]


def train(
    training: Training, size: int, settings: CriticalCareSettings, design: Design, progress: Progress = silent
) -> Fit:
    """Train an agent, and keep the checkpoint with the least mean response on the training days."""
    agent, rng = Agent.untrained(training, size, settings, design), training.rng(f"critical care {size}")
    optimiser = torch.optim.Adam(agent.network.parameters())
    checked_on = _windows(training, settings, rng, settings.checkpoint_windows)
    due = {-(-settings.episodes * part // settings.checkpoints) for part in range(settings.checkpoints + 1)}
    curve, weights = [], []
    with repeatable(training.seed):
        for episode in range(settings.episodes + 1):
            if episode:
                optimiser.param_groups[0]["lr"] = settings.learning_rate * (
                    1 - (episode - 1) / settings.episodes
                )
                experience, advantage = _explore(agent, training, settings, rng)
                for batch in np.array_split(rng.permutation(len(advantage)), settings.updates):
                    if len(batch):
                        _update(agent.network, optimiser, experience, advantage, batch)
            if episode in due:
                curve.append(_checkpoint(episode, agent.play(training.world, checked_on)))
                weights.append(agent.weights())
            progress(episode, settings.episodes)
    best = 1 + int(np.argmin([point.mean_response_s for point in curve[1:]]))
    return Fit(weights[best], tuple(curve))


def _windows(
    training: Training, settings: CriticalCareSettings, rng: np.random.Generator, count: int
) -> list[Records]:
    calls = round(len(training.world.received_s) * settings.window_s / training.end_s)
    return [training.shuffled_calls(rng, max(calls, _LEAST_WINDOW_CALLS)) for _ in range(count)]


def _explore(
    agent: Agent, training: Training, settings: CriticalCareSettings, rng: np.random.Generator
) -> tuple[_Experience, Floats]:
    """Play with regions drawn from the softmax of their scores, and judge each choice."""
    regions, log = agent.factors.regions, []

    def draw(choices: Choices) -> Ints:
        inputs = agent.factors.inputs(choices.seen)
        scores = agent.scores(inputs, choices.is_allowed)
        odds = np.exp(scores - scores.max(axis=1, keepdims=True)).cumsum(axis=1, dtype=np.float64)
        region = (odds <= rng.random((len(odds), 1)) * odds[:, -1:]).sum(axis=1)
        chosen = np.arange(len(region)), region
        log_chance = scores[chosen] - scores.max(axis=1) - np.log(odds[:, -1])
        gap = choices.cars[chosen] - regions.region_calls[choices.seen.slot, region]
        cost_s = settings.drive_weight * choices.seen.drive_s[chosen]
        cost_s = cost_s + settings.balance_weight_s * ((gap + 1) ** 2 - gap**2)
        kept_chance = np.clip(-_KEPT_PER_DOUBT * np.expm1(log_chance), 1e-6, 1)
        is_kept = rng.random(len(region)) < kept_chance
        columns = (inputs, choices.is_allowed, region, log_chance, 1 / kept_chance, cost_s)
        log.append([column[is_kept] for column in (*columns, choices.play, choices.now_s)])
        return np.asarray(region)

    windows = _windows(training, settings, rng, settings.windows)
    stretches = [calls for calls in windows for _ in range(settings.rollouts)]
    plays = agent.placement.play(training.world, stretches, agent.start, draw)
    experience = _Experience(*(np.concatenate(column) for column in zip(*log, strict=True)))
    if not len(experience.region):
        return experience, np.empty(0)
    saved_s = advantages(
        plays,
        regions,
        experience.play,
        experience.now_s,
        rollouts=settings.rollouts,
        horizon_s=settings.horizon_s,
    )
    advantage = saved_s - experience.cost_s
    return experience, (advantage - advantage.mean()) / (advantage.std() + 1e-9)


def _update(
    network: ScoreNetwork, optimiser: torch.optim.Optimizer, seen: _Experience, advantage: Floats, batch: Ints
) -> None:
    """One step on PPO's clipped objective, since the choices were drawn under the episode's first weights."""
    scores = network(torch.from_numpy(seen.inputs[batch]), torch.from_numpy(seen.is_allowed[batch]))
    log_chance = scores.log_softmax(dim=1)[torch.arange(len(batch)), torch.from_numpy(seen.region[batch])]
    ratio = (log_chance - torch.from_numpy(seen.log_chance[batch])).exp()
    gain = torch.from_numpy(advantage[batch] * seen.weight[batch])
    loss = -torch.minimum(ratio * gain, ratio.clamp(1 - _CLIP, 1 + _CLIP) * gain).mean()
    optimiser.zero_grad()
    torch.autograd.backward(loss)
    nn.utils.clip_grad_norm_(network.parameters(), 1.0)
    optimiser.step()


def _checkpoint(episode: int, finished: list[Simulation]) -> Checkpoint:
    response_s = np.concatenate([simulation.response_s for simulation in finished])
    is_on_time = np.concatenate([simulation.is_on_time for simulation in finished])
    return Checkpoint(episode, float(response_s.mean()), float(is_on_time.mean()))
