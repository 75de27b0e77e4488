"""The settings of road priority."""

from typing import Annotated

from pydantic import Field, field_validator

from ems_features.settings import Settings

Weight = Annotated[float, Field(ge=0)]

MODEL_NAMES = ("opre_rrs", "linear", "bp_network", "svr", "random_forest", "ranknet", "neighbour_boosting")
"""The keys of `PRIORITY_MODELS`, which cannot be imported here, since the models import these settings."""


class PrioritySettings(Settings):
    """How roads are labelled, and how the models that predict the rest are fitted and scored."""

    quantile: float = Field(default=0.8, gt=0, lt=1)
    """A road's priority is the speed at which the density of its speeds reaches this probability."""
    min_observations: int = Field(default=10, ge=2)
    """Observed speeds that a segment needs for a priority of its own."""
    min_driven_share: float = Field(default=0.5, ge=0, le=1)
    """A pass gives an observed speed if it covers this share of the segment."""
    min_labelled_roads: int = Field(default=50, ge=20)
    """With fewer labelled roads than this, no model is fitted or scored."""
    candidates: tuple[str, ...] = Field(default=("opre_rrs", "neighbour_boosting"), min_length=1)
    """The models that may predict the roads without a label; the best on validation blocks does."""
    block_m: float = Field(default=1000, ge=100)
    """Side of the squares whose labels are hidden together, to imitate places that nobody drove."""
    penalty_weights: tuple[tuple[Weight, Weight], ...] = Field(
        default=((0.7, 0.3), (0.1, 0.9), (0.3, 0.7), (0.5, 0.5), (0.9, 0.1)), min_length=1
    )
    """Candidates for α and β, the weights of the similarity and the dependency penalty."""
    penalty_scales: tuple[Weight, ...] = Field(default=(0.001, 0.01, 0.1, 1), min_length=1)
    """Candidates for the factor on both penalties."""
    test_share: float = Field(default=0.2, ge=0.1, le=0.5)
    """Share of the labelled roads held out for scoring."""
    validation_share: float = Field(default=0.25, ge=0.1, le=0.5)
    """Share of a model's own roads on which it chooses among candidates."""
    area_resolution: int = Field(default=6, ge=3, le=9)
    """H3 resolution of the areas that are scored separately."""
    min_area_segments: int = Field(default=30, ge=2)
    """Held-out segments that an area needs for scores of its own."""
    seed: int = Field(default=0, ge=0)
    """Seed of the choice of held-out roads, and of the models."""

    @field_validator("candidates")
    @classmethod
    def _known_models(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if name not in MODEL_NAMES:
                raise ValueError(f"{name} is not a priority model; choose among {', '.join(MODEL_NAMES)}")
        return names


class WeightStudySettings(Settings):
    """The sweep of OpRe-RRS's penalties; the weights and scales swept are those of `[priority]`."""

    draws: int = Field(default=5, ge=1, le=100)
    """Draws of held-out roads that the scores are averaged over."""
