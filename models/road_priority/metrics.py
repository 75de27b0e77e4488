"""How well predicted priorities agree with observed ones, as values and as a ranking.

Both ranking measures are defined over pairs or thresholds, and computed here by sorting.
"""

import math
from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints


class PriorityMetrics(NamedTuple):
    """Every measure for one set of roads; NaN where the roads do not define it."""

    mae: float
    rmse: float
    r2: float
    rar: float
    ap: float
    random_ap: float


def score(observed: Floats, predicted: Floats) -> PriorityMetrics:
    """Compare predictions with the observed priorities of the same roads."""
    errors = predicted - observed
    mean_square = float(np.mean(errors**2))
    return PriorityMetrics(
        mae=float(np.mean(np.abs(errors))),
        rmse=math.sqrt(mean_square),
        r2=1 - mean_square / float(np.var(observed)) if np.ptp(observed) > 0 else math.nan,
        rar=ranking_accuracy(observed, predicted),
        ap=average_precision(observed, predicted),
        # Calling every road equal scores what a random order does on average.
        random_ap=average_precision(observed, np.zeros_like(observed)),
    )


def ranking_accuracy(observed: Floats, predicted: Floats) -> float:
    """Return the share of pairs of roads put in the observed order (RAR).

    Pairs observed equal have no right order and are left out. A pair predicted equal counts as
    half right, as a coin toss would.
    """
    from scipy.stats import kendalltau  # slow to import

    ordered_pairs, decided_pairs = _unequal_pairs(observed), _unequal_pairs(predicted)
    if ordered_pairs == 0:
        return math.nan
    if decided_pairs == 0:
        return 0.5
    # Kendall's tau-b is (right - wrong) over the geometric mean of those two counts.
    tau = float(kendalltau(observed, predicted).statistic)
    return float(np.clip(0.5 + 0.5 * tau * math.sqrt(decided_pairs / ordered_pairs), 0, 1))


def average_precision(observed: Floats, predicted: Floats) -> float:
    """Return the share of the predicted best k roads that are truly so, averaged over every k (AP).

    Roads tied with the k-th count among the best k. A random ranking scores about one half.
    """
    observed_rank, predicted_rank = _ranks(observed), _ranks(predicted)
    in_both = _count_up_to(np.maximum(observed_rank, predicted_rank))
    return float(np.mean(in_both / _count_up_to(predicted_rank)))


def _unequal_pairs(values: Floats) -> int:
    _, counts = np.unique(values, return_counts=True)
    return (len(values) ** 2 - int(counts @ counts)) // 2


def _ranks(values: Floats) -> Ints:
    """Return 0 for the highest value; equal values share the best of their ranks."""
    return np.asarray(np.searchsorted(np.sort(-values), -values), dtype=np.int64)


def _count_up_to(ranks: Ints) -> Ints:
    return np.cumsum(np.bincount(ranks, minlength=len(ranks)))
