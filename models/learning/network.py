"""A small tanh network, shared by all stations, that runs inside the compiled loop."""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ems_features.arrays import Floats
from ems_features.compiled import subkernel
from models.learning.checkpoints import Parameters

WEIGHT_NAMES = ("weight_1", "bias_1", "weight_2", "bias_2", "weight_3")
"""The output has no bias, which could not change a ranking."""


class Network(NamedTuple):
    """Weights as [output, input], and scratch space as [neuron, station] for one simulation at a time."""

    weight_1: Floats
    bias_1: Floats
    weight_2: Floats
    bias_2: Floats
    weight_3: Floats
    inputs: Floats
    hidden_1: Floats
    hidden_2: Floats


def load_network(parameters: Parameters, station_count: int) -> Network:
    """The network with those weights as float32, and scratch space for that many stations."""
    weights = [np.array(parameters[name], dtype=np.float32) for name in WEIGHT_NAMES]
    # Padding to whole vector registers spares the loops a slow scalar tail.
    padded = -(-station_count // 8) * 8
    widths = (weights[0].shape[1], len(weights[0]), len(weights[2]))
    return Network(*weights, *(np.zeros((width, padded), dtype=np.float32) for width in widths))


@subkernel
def forward(network: Network, scores: Floats) -> None:
    """Score every station from `network.inputs`."""
    _layer(network.weight_1, network.bias_1, network.inputs, network.hidden_1)
    _layer(network.weight_2, network.bias_2, network.hidden_1, network.hidden_2)
    for station in range(len(scores)):
        scores[station] = 0
    for neuron in range(len(network.weight_3)):
        for station in range(len(scores)):
            scores[station] += network.weight_3[neuron] * network.hidden_2[neuron, station]


@register_jitable(fastmath=True, error_model="numpy", _nrt=True)  # type: ignore[untyped-decorator]
def _layer(weight: Floats, bias: Floats, inputs: Floats, outputs: Floats) -> None:
    np.dot(weight, inputs, outputs)
    limit = np.float32(4.97)
    for neuron in range(len(bias)):
        for station in range(outputs.shape[1]):
            # Lambert's continued fraction: within 1e-4 of tanh, and unlike it, vectorised.
            x = min(max(outputs[neuron, station] + bias[neuron], -limit), limit)
            square = x * x
            above = np.float32(135135) + square * (np.float32(17325) + square * (np.float32(378) + square))
            below = np.float32(62370) + square * (np.float32(3150) + square * np.float32(28))
            outputs[neuron, station] = x * above / (np.float32(135135) + square * below)
