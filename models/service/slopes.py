"""The slope of recorded on routed time, from drives whose start is known.

The slope turns a nearer post into seconds saved. The mean drive cannot tell it from a fixed delay, or from
units being farther away than assumed, so no other drive has a say in it.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ems_features.arrays import Floats, Ints

PRIOR_SLOPE = 1.0
PRIOR_SD = 0.5
"""Of the slope's logarithm: before any drive is seen, it is 95 % sure to lie between 0.4 and 2.7."""

PRIORITY_SD = 0.25
"""How far one priority's slope is expected to be from the service's, in the same terms."""

SHORTEST_S = 10.0
"""A shorter drive is two statuses set at once."""

_PRIOR_FIXED_S, _PRIOR_FIXED_SD_S = 60.0, 150.0
# However many drives there are, a start is sometimes wrong and real time is not quite linear in routed.
_LEAST_SD = 0.03
_DEGREES_OF_FREEDOM = 4
_PRIOR_NOISE, _PRIOR_NOISE_DRIVES = 0.35, 3
_ROUNDS = 15
# A drive this many times as long as its line was held up, say by waiting for the police.
_HELD_UP_RATIO = 4.0


class Slopes(NamedTuple):
    """The line of mean drive on routed time, for each priority rank."""

    factor: Floats
    fixed_s: Floats
    covariance: Floats
    """[rank, 2, 2]: of the fixed time and the logarithm of the factor."""
    drives: Ints

    @property
    def log_sd(self) -> Floats:
        """The standard deviation of the logarithm of each factor."""
        return np.asarray(np.hypot(np.sqrt(self.covariance[:, 1, 1]), _LEAST_SD))

    def at(self, deviations: float) -> Floats:
        """The factors that many standard deviations from the estimate."""
        return np.asarray(self.factor * np.exp(deviations * self.log_sd))

    def mean_drive_s(self, routed_s: Floats) -> tuple[Floats, Floats]:
        """The line at a routed time for each rank, and its standard error."""
        gradient = np.column_stack([np.ones(len(routed_s)), self.factor * routed_s])
        variance = np.einsum("ri,rij,rj->r", gradient, self.covariance, gradient)
        return self.fixed_s + self.factor * routed_s, np.sqrt(variance)


def fit_slopes(routed_s: Floats, drive_s: Floats, rank: Ints, rank_count: int) -> Slopes:
    """The most probable lines, if a drive is off its line by a factor whose logarithm has Student's t.

    The heavy tails let a status that was set late, or a start that is wrong, count for little.
    """
    usable = (drive_s >= SHORTEST_S) & np.isfinite(routed_s)
    routed_s, logs, rank, count = routed_s[usable], np.log(drive_s[usable]), rank[usable], rank_count

    def errors(point: Floats) -> Floats:
        fixed_s, log_factor = point[:count], point[count:-1]
        return np.asarray(logs - np.log(np.maximum(fixed_s[rank] + np.exp(log_factor)[rank] * routed_s, 1)))

    def residuals(point: Floats, weights: Floats) -> Floats:
        return np.asarray(
            np.r_[
                errors(point) * weights,
                (point[:count] - _PRIOR_FIXED_S) / _PRIOR_FIXED_SD_S,
                (point[count:-1] - point[-1]) / PRIORITY_SD,
                (point[-1] - np.log(PRIOR_SLOPE)) / np.sqrt(PRIOR_SD**2 - PRIORITY_SD**2),
            ]
        )

    point = np.r_[np.full(count, _PRIOR_FIXED_S), np.full(count + 1, np.log(PRIOR_SLOPE))]
    lowest = np.r_[np.zeros(count), np.full(count + 1, -np.inf)]
    trust, spread = np.ones(len(logs)), np.full(count, 2 * _PRIOR_NOISE)
    drives = np.bincount(rank, None, count)
    for _ in range(_ROUNDS):
        weights = np.sqrt(trust) / spread[rank]
        found = least_squares(residuals, point, args=(weights,), bounds=(lowest, np.inf), x_scale="jac")
        point, squares = found.x, errors(found.x) ** 2
        scatter = np.bincount(rank, trust * squares, count) + _PRIOR_NOISE_DRIVES * _PRIOR_NOISE**2
        spread = np.sqrt(scatter / (np.maximum(drives - 2, 0) + _PRIOR_NOISE_DRIVES))
        trust = (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM + squares / spread[rank] ** 2)

    # A drive with Student's t tells this much less than a normal one of the same scale.
    information = (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM + 3)
    found.jac[: len(logs)] *= (np.sqrt(information) / spread[rank] / weights)[:, None]
    covariance = np.linalg.inv(found.jac.T @ found.jac)
    pairs = np.column_stack([np.arange(count), count + np.arange(count)])
    # The fit is to the middle drive, and the mean is longer.
    ratios = np.exp(np.clip(errors(point), -3 * spread[rank], 3 * spread[rank]))
    # A hold-up does not grow with the route, so it adds to the fixed time and not to the slope.
    is_usual = errors(point) < np.log(_HELD_UP_RATIO)
    to_mean = (np.bincount(rank, ratios * is_usual, count) + _PRIOR_NOISE_DRIVES) / (
        np.bincount(rank, is_usual, count) + _PRIOR_NOISE_DRIVES
    )
    held_up_s = np.exp(logs - errors(point)) * np.maximum(ratios - to_mean[rank], 0) * ~is_usual
    return Slopes(
        np.exp(point[count:-1]) * to_mean,
        point[:count] * to_mean + np.bincount(rank, held_up_s, count) / (drives + _PRIOR_NOISE_DRIVES),
        covariance[pairs[:, :, None], pairs[:, None, :]],
        drives,
    )
