"""The `[policies]` section of the config: which policies are evaluated, and how they are trained."""

from pydantic import Field, field_validator

from ems_features.settings import Settings
from models.policies.hyperparameters import TrainingSettings


class _Selection(Settings):
    names: tuple[str, ...] | None = Field(default=None, min_length=1)
    """The policies to train and evaluate; by default all."""

    @field_validator("names")
    @classmethod
    def _known_policies(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if names is None:
            return None
        from models.policies.registry import METHODS  # slow to import

        if unknown := sorted(set(names) - METHODS.keys()):
            raise ValueError(f"there is no policy {', '.join(unknown)}; choose from {', '.join(METHODS)}")
        return tuple(name for name in METHODS if name in names)


class PolicySettings(TrainingSettings, _Selection):
    """The policies to compare."""
