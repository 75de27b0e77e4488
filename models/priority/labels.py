"""The observed priority of a segment: a high quantile of the kernel density of its speeds."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from ems_features.arrays import Floats
from models.priority.settings import PrioritySettings


def kde_quantile(speeds_kmh: Floats, quantile: float) -> float:
    """Return the speed at which a Gaussian kernel density, by Scott's rule, reaches that probability."""
    bandwidth = float(np.std(speeds_kmh, ddof=1)) * len(speeds_kmh) ** -0.2
    if bandwidth < 1e-9:
        return float(speeds_kmh[0])
    reach = (abs(ndtri(quantile)) + 1) * bandwidth
    root = brentq(
        lambda speed_kmh: ndtr((speed_kmh - speeds_kmh) / bandwidth).mean() - quantile,
        speeds_kmh.min() - reach,
        speeds_kmh.max() + reach,
        xtol=1e-6,
    )
    # The kernels' tails reach below zero, where no vehicle drove.
    return float(root if root > 0 else speeds_kmh.min())


def label_segments(segments: pd.DataFrame, passes: pd.DataFrame, settings: PrioritySettings) -> pd.DataFrame:
    """Return each segment's `observations`, and its `observed_priority_kmh` or NaN where they are too few."""
    segment_id = passes["segment_id"].to_numpy(dtype=np.int64)
    needed_m = settings.min_driven_share * segments["length_m"].to_numpy()[segment_id]
    counts = passes["driven_m"].to_numpy() >= needed_m
    segment_id, speeds_kmh = segment_id[counts], passes["speed_kmh"].to_numpy()[counts]
    observations = np.bincount(segment_id, minlength=len(segments))
    by_segment = np.split(speeds_kmh[np.argsort(segment_id, kind="stable")], np.cumsum(observations)[:-1])
    priority_kmh = [
        kde_quantile(speeds, settings.quantile) if len(speeds) >= settings.min_observations else np.nan
        for speeds in by_segment
    ]
    return pd.DataFrame({"observations": observations, "observed_priority_kmh": priority_kmh})
