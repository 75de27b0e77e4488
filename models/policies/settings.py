"""Which policies are evaluated, and how they are trained."""

from pydantic import Field, field_validator

from ems_features.settings import Settings


class ScoreNetworkSettings(Settings):
    """The score network and its training by policy gradient."""

    future_slots: int = Field(default=2, ge=1, le=48)
    """The paper's m: how many half hours of expected calls a station's input holds."""
    transporting_units: int = Field(default=2, ge=1, le=20)
    """The paper's k: how many of the transporting units that could be there soonest it holds."""
    hidden_units: int = Field(default=20, ge=1, le=256)
    """The width of each of the two tanh layers."""
    episodes: int = Field(default=300, ge=1)
    """Gradient steps at the smallest fleet size."""
    transfer_episodes: int = Field(default=60, ge=0)
    """Further steps at each larger size, which starts from the weights of the one before."""
    learning_rate: float = Field(default=0.02, gt=0)
    """Adam's first step size, which falls to zero."""
    windows: int = Field(default=3, ge=1)
    """Stretches of the training days replayed in an episode."""
    window_calls: int = Field(default=250, ge=10)
    """The calls in a stretch."""
    rollouts: int = Field(default=4, ge=2)
    """Replays of each stretch. They meet the same calls, and their mean is the baseline."""
    horizon_s: float = Field(default=3600, gt=0)
    """A reward this long after a decision counts for 1/e of an immediate one."""
    checkpoints: int = Field(default=20, ge=1)
    """How often the weights are scored on all the training days; the best are kept."""


class PolicySettings(Settings):
    """The policies to compare."""

    names: tuple[str, ...] | None = Field(default=None, min_length=1)
    """The policies to train and evaluate; by default all."""
    score_network: ScoreNetworkSettings = ScoreNetworkSettings()

    @classmethod
    def least_training(cls) -> "PolicySettings":
        """Every step of every learner runs once, and nothing of use is learned."""
        return cls(score_network=ScoreNetworkSettings(episodes=1, transfer_episodes=0))

    @field_validator("names")
    @classmethod
    def _known_policies(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if names is None:
            return None
        from models.policies.registry import METHODS

        if unknown := sorted(set(names) - METHODS.keys()):
            raise ValueError(f"there is no policy {', '.join(unknown)}; choose from {', '.join(METHODS)}")
        return tuple(name for name in METHODS if name in names)
