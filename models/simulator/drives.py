"""How long drives take, given their routed time, and which hospital a patient is driven to."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ems_features.arrays import Bools, Floats, Ints


class TransportModel(NamedTuple):
    """The drive to a hospital, in the terms of `DriveModel`."""

    factor: float = 1.0
    fixed_s: float = 0.0
    noise_sd: float = 0.0
    """The standard deviation of the logarithm of the noise, which is log-normal."""


class DriveModel(NamedTuple):
    """A drive to a call takes (fixed_s + factor × routed time) × noise. The arrays are by priority rank."""

    factor: Floats
    fixed_s: Floats
    noise: Floats
    """[rank, value]: equally likely values, whose mean is 1."""
    transport: TransportModel = TransportModel()
    posting_factor: float = 1.0
    """On the routed time of a drive to a station."""

    @classmethod
    def as_routed(cls, priority_count: int) -> "DriveModel":
        """The uncalibrated model, in which every drive takes exactly its routed time."""
        return cls(np.ones(priority_count), np.zeros(priority_count), np.ones((priority_count, 1)))


def log_normal(normal: Floats, sd: float) -> Floats:
    """Log-normal noise with a mean of 1, from standard normal draws. `sd` is that of its logarithm."""
    return np.asarray(np.exp(sd * normal - np.square(sd) / 2))


class HospitalChoice(NamedTuple):
    """A multinomial logit: a hospital's utility is its preference less the routed time there, weighted."""

    preference: Floats
    """[hospital]"""
    weight_per_s: float
    handover_factor: Floats
    """[hospital]: its mean handover over that of all."""

    def chances(self, routed_s: Floats) -> Floats:
        """[patient, hospital]: the probability of each choice, from routed times of that shape."""
        return np.asarray(softmax(self.preference - self.weight_per_s * routed_s, axis=1))

    def among(self, is_open: Bools) -> "HospitalChoice":
        """The same model with only the open hospitals."""
        return HospitalChoice(self.preference[is_open], self.weight_per_s, self.handover_factor[is_open])

    def draw(self, routed_s: Floats, uniform: Floats) -> Ints:
        """[patient]: the hospital chosen, given one uniform draw for each patient."""
        below = self.chances(routed_s).cumsum(axis=1) <= uniform[:, None]
        return np.asarray(np.minimum(below.sum(axis=1), len(self.preference) - 1))
