"""Which calls the simulator meets, and the study that scores the generators."""

from typing import Literal

from pydantic import Field

from ems_features.settings import Settings

Source = Literal["recorded", "gaussian_profile", "pooled", "poisson_grid", "forecast"]


class DemandSettings(Settings):
    """The calls that policies train on and are scored on. Generators learn from the training days alone."""

    training: Source = "recorded"
    """The calls of the training days: those recorded, or a generator's."""
    evaluation: Source = "recorded"
    """The same for the test days."""
    scale: float = Field(default=1, ge=0.01, le=20)
    """Multiplies the demand on all days. Recorded calls are thinned, or topped up by `pooled`."""
    grid_cell_m: float = Field(default=1000, ge=50, le=50_000)
    """The side of a cell of `poisson_grid`."""

    @property
    def is_test_as_recorded(self) -> bool:
        """Whether the test days' calls are exactly those recorded."""
        return self.evaluation == "recorded" and self.scale == 1

    @property
    def is_as_recorded(self) -> bool:
        """Whether the calls of both the training and the test days are exactly those recorded."""
        return self.training == "recorded" and self.is_test_as_recorded


class GeneratorStudySettings(Settings):
    """The study of how closely each generator resembles the test days."""

    draws: int = Field(default=50, ge=1, le=1000)
    """How often the test days are generated. Scores are of the mean draw."""
