"""What each of the papers' experiments varies."""

from typing import Annotated

from pydantic import Field

from ems_features.settings import Settings

Share = Annotated[float, Field(ge=0, le=1)]
Weight = Annotated[float, Field(ge=0)]


class ConvergenceSettings(Settings):
    """The study of how the networks improve as they train."""

    seeds: int = Field(default=3, ge=1, le=100)
    """How often each network is trained, from `evaluation.seed` upwards."""


class ShallowSettings(Settings):
    """The study of shallow models in place of the score network."""

    penalties: tuple[Weight, ...] = Field(default=(0.0001, 0.001, 0.01), min_length=1)
    """Ridge and lasso are trained with each."""


class HorizonSettings(Settings):
    """The study of how far the score network looks ahead. Every pair of m and k is trained."""

    future_slots: tuple[Annotated[int, Field(ge=1, le=48)], ...] = Field(default=(1, 2, 4), min_length=1)
    """The values of m."""
    transporting_units: tuple[Annotated[int, Field(ge=1, le=20)], ...] = Field(
        default=(1, 2, 4), min_length=1
    )
    """The values of k."""


class RewardSettings(Settings):
    """The study of the score network's reward."""

    drive_weights: tuple[Weight, ...] = Field(default=(0.0, 0.02, 0.1), min_length=1)
    """`three_terms` is trained with each."""


class NoiseSettings(Settings):
    """The study of errors in the travel times that a policy is told."""

    error_rates: tuple[Share, ...] = Field(default=(0.05, 0.15, 0.3, 0.5), min_length=1)
    """Each is the error's standard deviation as a share of the true time."""


class ComplianceSettings(Settings):
    """The study of crews who do not do as they are told."""

    disobey_chances: tuple[Share, ...] = (0.02, 0.1, 0.3)
    """Each is the chance that a crew drives to a random station instead."""
    delay_chances: tuple[Share, ...] = (0.02, 0.1, 0.3)
    """Each is the chance that a crew sets off late."""
    max_delay_s: float = Field(default=1800, ge=0)
    """A delay is drawn uniformly up to this."""


class ResilienceSettings(Settings):
    """The study of losing each station."""

    policies: tuple[str, ...] = ()
    """By default the one with the least mean response."""
    fleet_sizes: tuple[int, ...] = ()
    """By default that of the current plan, or else the smallest."""
