"""Linear and logistic scores: the shallow models that Ji et al. (2019) set against their network."""

import numpy as np
import torch
from torch import nn

from models.learning.checkpoints import Parameters
from models.learning.network import WEIGHT_NAMES

# Adam moves a weight by a few units at most, and the softmax must be able to become sharp within that.
_GAIN = 5.0
# So near zero, tanh is the identity to within rounding.
_SMALL = 1e-4


class ShallowModel(nn.Module):
    """`ridge` and `lasso` score a weighted sum of the inputs, and `logistic` a sigmoid of one."""

    def __init__(self, kind: str, inputs: int, penalty_weight: float) -> None:
        super().__init__()
        self.kind, self.penalty_weight = kind, penalty_weight
        self.weight, self.bias = nn.Parameter(torch.zeros(inputs)), nn.Parameter(torch.zeros(1))

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        """Scores as [row, 1], from inputs as [row, input]."""
        total = inputs @ self.weight[:, None]
        if self.kind == "logistic":
            return 4 * _GAIN * (torch.sigmoid(total + self.bias) - 0.5)
        return _GAIN * total

    def penalty(self) -> torch.Tensor:
        """The weighted L2 penalty of `ridge` or L1 penalty of `lasso`; 0 for `logistic`."""
        if self.kind == "logistic":
            return torch.zeros(())
        coefficients = _GAIN * self.weight
        return self.penalty_weight * (coefficients**2 if self.kind == "ridge" else coefficients.abs()).sum()

    def as_network(self) -> Parameters:
        """The same scores from a tanh network one neuron wide, so that one compiled kernel serves all."""
        weight, bias = (tensor.detach().numpy().astype(np.float64) for tensor in (self.weight, self.bias))
        if self.kind == "logistic":
            layers = [weight / 2], bias / 2, [[_SMALL]], [0.0], [2 * _GAIN / _SMALL]
        else:
            layers = [weight * _SMALL], 0 * bias, [[1.0]], [0.0], [_GAIN / _SMALL]
        return {name: np.array(layer) for name, layer in zip(WEIGHT_NAMES, layers, strict=True)}
