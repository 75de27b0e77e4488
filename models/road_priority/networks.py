"""The two neural baselines: one small network, trained on values (BP) or on pairs (RankNet).

This module imports PyTorch, so only the registry's functions import it.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TypeAlias

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor, nn
from torch.optim.adam import adam

from ems_features.arrays import Floats
from models.road_priority.settings import PrioritySettings
from models.road_priority.task import Prediction, Task
from models.torch_setup import repeatable

Loss: TypeAlias = Callable[[Tensor, Tensor], Tensor]

_WIDTH = 48
_BATCH = 256
_PARTNERS = 8
_LEARNING_RATE = 0.01
_WEIGHT_DECAY = 1e-4
_ROUND_STEPS = 20
_MAX_ROUNDS = 60
_PATIENCE_ROUNDS = 6


def bp_network(task: Task, settings: PrioritySettings) -> Prediction:
    """A network trained by back-propagation on squared error."""
    standard, steps = _fit(task, settings, nn.functional.mse_loss)
    labels_kmh = task.priority_kmh[task.is_labelled]
    return Prediction(task.clip(labels_kmh.mean() + labels_kmh.std() * standard), {"steps": steps})


def ranknet(task: Task, settings: PrioritySettings) -> Prediction:
    """A network trained on the order of pairs. A rising curve then turns its scores into speeds."""
    scores, steps = _fit(task, settings, pair_loss)
    order = np.argsort(scores[task.is_labelled], kind="stable")
    curve = isotonic_regression(task.priority_kmh[task.is_labelled][order])
    # Joining the middles of the curve's steps keeps apart the roads that share one.
    starts = curve.blocks[:-1]
    middles = np.add.reduceat(scores[task.is_labelled][order], starts) / curve.weights
    return Prediction(task.clip(np.interp(scores, middles, curve.x[starts])), {"steps": steps})


def pair_loss(scores: Tensor, labels: Tensor) -> Tensor:
    """RankNet's cross-entropy, with each row paired with the next few; equal labels count as a coin toss."""
    partners = (torch.arange(len(labels))[:, None] + torch.arange(1, _PARTNERS + 1)) % len(labels)
    is_first = (1 + torch.sign(labels[:, None] - labels[partners])) / 2
    return nn.functional.binary_cross_entropy_with_logits(scores[:, None] - scores[partners], is_first)


def _fit(task: Task, settings: PrioritySettings, loss: Loss) -> tuple[Floats, int]:
    """Find how long to train on validation roads, then train so long on all labels."""
    features, labels_kmh = task.feature_matrix, task.priority_kmh[task.is_labelled]
    inputs = torch.tensor(features - features[task.is_labelled].mean(axis=0), dtype=torch.float32)
    targets = torch.tensor((task.priority_kmh - labels_kmh.mean()) / (labels_kmh.std() or 1.0)).float()
    training, is_validation = task.validation_split(settings)
    # Mixed, so that the pairs span the region.
    validation = torch.tensor(np.random.default_rng(settings.seed).permutation(np.flatnonzero(is_validation)))
    trial_rows, all_rows = torch.tensor(training.is_labelled), torch.tensor(task.is_labelled)
    best_loss, best_round = math.inf, 1
    with repeatable(settings.seed):
        trial = _train(inputs[trial_rows], targets[trial_rows], loss)
        for done, network in enumerate(islice(trial, _MAX_ROUNDS), start=1):
            value = float(loss(network(inputs[validation]), targets[validation]))
            if value < best_loss:
                best_loss, best_round = value, done
            elif done - best_round >= _PATIENCE_ROUNDS:
                break
        *_, network = islice(_train(inputs[all_rows], targets[all_rows], loss), best_round)
        return np.asarray(network(inputs).numpy(), dtype=float), best_round * _ROUND_STEPS


def _train(inputs: Tensor, targets: Tensor, loss: Loss) -> Iterator[nn.Module]:
    """After each round, yield the network with a running mean of its weights, which is steadier."""
    network, averaged = _network(inputs.shape[1]), _network(inputs.shape[1]).requires_grad_(False)
    weights: list[Tensor] = list(network.parameters())
    means, squares = ([torch.zeros_like(weight) for weight in weights] for _ in range(2))
    steps = [torch.tensor(0.0) for _ in weights]
    share = 1.0
    while True:
        for rows in torch.randint(len(inputs), (_ROUND_STEPS, min(_BATCH, len(inputs)))):
            gradients = list(torch.autograd.grad(loss(network(inputs[rows]), targets[rows]), weights))
            # The optimiser classes would import PyTorch's compiler, which takes longer than the training.
            with torch.no_grad():
                adam(
                    weights, gradients, means, squares, [], steps, fused=True, amsgrad=False, maximize=False,
                    beta1=0.9, beta2=0.999, eps=1e-8, lr=_LEARNING_RATE, weight_decay=_WEIGHT_DECAY,
                )  # fmt: skip
        for mean, weight in zip(averaged.parameters(), weights, strict=True):
            mean.lerp_(weight.detach(), share)
        share = max(0.25, 0.7 * share)
        yield averaged


def _network(features: int) -> nn.Module:
    hidden = [nn.Linear(features, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, _WIDTH), nn.ReLU()]
    return nn.Sequential(*hidden, nn.Linear(_WIDTH, 1), nn.Flatten(0))
