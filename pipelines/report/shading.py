"""Figures as classes of colour. Each ramp runs from light to dark, so it also reads in grey."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

PURPLES = ("#efedf5", "#cfcde6", "#a6a1cd", "#7d70b5", "#4f2c8c")
AMBERS = ("#fff6d6", "#fedd8f", "#fcab49", "#dd6a1c", "#96380a")
VIRIDIS = ("#d9c81e", "#5ec962", "#21918c", "#3b528b", "#440154")


@dataclass(frozen=True)
class Shading:
    edges: Sequence[float]
    colours: Sequence[str]

    def colour(self, value: float) -> str:
        return self.colours[int(np.searchsorted(self.edges, value, side="right"))]

    def legend(self, form: Callable[[float], str]) -> list[tuple[str, str]]:
        edges = [form(edge) for edge in self.edges]
        labels = [
            f"under {edges[0]}",
            *(f"{low}–{high}" for low, high in pairwise(edges)),
            f"{edges[-1]} or more",
        ]
        return list(zip(self.colours, labels, strict=True))


def count_shading(counts: ArrayLike, ramp: Sequence[str]) -> Shading:
    """Classes that grow by a factor. Classes of equal numbers would hide the few very busy areas."""
    steps = np.geomspace(np.min(counts), np.max(counts), len(ramp) + 1)
    return shading(steps.round(), ramp)


def shading(values: ArrayLike, ramp: Sequence[str], *, step: float | None = None) -> Shading:
    """Classes of about equal numbers, with edges rounded to a step, or else to two digits."""
    quantiles = np.quantile(np.asarray(values, float), np.linspace(0, 1, len(ramp) + 1)[1:-1])
    edges = sorted({round(edge / step) * step if step else float(f"{edge:.2g}") for edge in quantiles})
    return Shading(edges, [ramp[round(at)] for at in np.linspace(0, len(ramp) - 1, len(edges) + 1)])
