"""The observed priority of a segment: a high quantile of the kernel density of its speeds."""

import math

import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.compiled import kernel
from models.road_priority.settings import PrioritySettings

_TOLERANCE_KMH = 1e-6


def kde_quantile(speeds_kmh: Floats, quantile: float) -> float:
    """Return the speed at which a Gaussian kernel density, by Scott's rule, reaches that probability."""
    slowest, fastest = float(speeds_kmh.min()), float(speeds_kmh.max())
    if fastest - slowest < _TOLERANCE_KMH:
        return slowest
    bandwidth = float(speeds_kmh.std(ddof=1)) * len(speeds_kmh) ** -0.2
    speed_kmh = _solve(speeds_kmh, bandwidth, quantile, slowest - 9 * bandwidth, fastest + 9 * bandwidth)
    # The kernels' tails reach below zero, where no vehicle drove.
    return speed_kmh if speed_kmh > 0 else slowest


@kernel
def _solve(speeds_kmh: Floats, bandwidth: float, quantile: float, low: float, high: float) -> float:
    speed, step = (low + high) / 2, high - low
    while abs(step) > _TOLERANCE_KMH:
        probability, density = _evaluate(speeds_kmh, bandwidth, speed)
        low, high = (speed, high) if probability < quantile else (low, speed)
        # Newton's step, or bisection where that would leave the bracket or is not closing in.
        newton = (quantile - probability) / max(density, 1e-300)
        is_safe = low <= speed + newton <= high and abs(newton) <= abs(step) / 2
        step = newton if is_safe else (low + high) / 2 - speed
        speed += step
    return speed


@kernel
def _evaluate(speeds_kmh: Floats, bandwidth: float, at_kmh: float) -> tuple[float, float]:
    """Return the cumulative probability and the density."""
    probability = density = 0.0
    for speed_kmh in speeds_kmh:
        z = (at_kmh - speed_kmh) / (bandwidth * math.sqrt(2))
        probability += math.erfc(-z) / 2
        density += math.exp(-z * z) / (bandwidth * math.sqrt(2 * math.pi))
    return probability / len(speeds_kmh), density / len(speeds_kmh)


def label_segments(segments: pd.DataFrame, passes: pd.DataFrame, settings: PrioritySettings) -> pd.DataFrame:
    """Return each segment's `observations`, and its `observed_priority_kmh` or NaN where they are too few."""
    segment_id = passes["segment_id"].to_numpy(dtype=np.int64)
    needed_m = settings.min_driven_share * segments["length_m"].to_numpy()[segment_id]
    counts = passes["driven_m"].to_numpy() >= needed_m
    segment_id, speeds_kmh = segment_id[counts], passes["speed_kmh"].to_numpy()[counts]
    observations = np.bincount(segment_id, minlength=len(segments))
    by_segment = np.split(speeds_kmh[np.argsort(segment_id, kind="stable")], np.cumsum(observations)[:-1])
    # Sorted, as the last digits of a sum depend on the order of its terms.
    priority_kmh = [
        kde_quantile(np.sort(speeds), settings.quantile)
        if len(speeds) >= settings.min_observations
        else np.nan
        for speeds in by_segment
    ]
    return pd.DataFrame({"observations": observations, "observed_priority_kmh": priority_kmh})
