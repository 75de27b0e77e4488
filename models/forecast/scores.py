"""How far forecasts were from the counts, as means over stations and slots."""

import numpy as np
from scipy.special import xlogy

from ems_features.arrays import Floats, Ints


def poisson_deviance(calls: Ints, expected_calls: Floats) -> float:
    """Least at the true rate. Accuracy is no use for sparse counts: "no call" is nearly always right."""
    return float(2 * np.mean(xlogy(calls, calls / expected_calls) - calls + expected_calls))


def mean_squared_error(calls: Ints, expected_calls: Floats) -> float:
    return float(np.mean((calls - expected_calls) ** 2))
