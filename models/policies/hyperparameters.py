"""The objective of the policies, and the hyperparameters of their training."""

from collections.abc import Sequence
from typing import Literal, Self, TypeAlias, get_args

from pydantic import Field, PositiveFloat

from ems_features.settings import Settings


class LearnerSettings(Settings):
    """A network's training by policy gradient."""

    hidden_units: int = Field(default=20, ge=1, le=256)
    """The width of each of the two tanh layers."""
    episodes: int = Field(default=300, ge=1)
    """Gradient steps at the smallest fleet size."""
    transfer_episodes: int = Field(default=60, ge=0)
    """Further steps at each larger size, which starts from the weights of the one before."""
    learning_rate: float = Field(default=0.02, gt=0)
    """Adam's first step size, which falls to zero."""
    windows: int = Field(default=3, ge=1)
    """Stretches of calls played in an episode."""
    window_calls: int = Field(default=250, ge=10)
    """The calls in a stretch."""
    rollouts: int = Field(default=4, ge=2)
    """Plays of each stretch. They meet the same calls, and their mean is the baseline."""
    horizon_s: float = Field(default=3600, gt=0)
    """A reward this long after a decision counts for 1/e of an immediate one."""
    checkpoints: int = Field(default=10, ge=1)
    """How often the weights are scored on the training days; the best are kept."""
    checkpoint_calls: int = Field(default=14_000, ge=1)
    """For that, the training days are replayed until about this many calls have been met."""


Factor: TypeAlias = Literal["demand", "units", "drive", "returns"]
FACTORS: tuple[Factor, ...] = get_args(Factor)
"""In the order of the network's inputs, and of the paper's numbers 1 to 4."""


class ScoreNetworkSettings(LearnerSettings):
    """The score network and its training."""

    future_slots: int = Field(default=2, ge=1, le=48)
    """The paper's m: how many half hours of expected calls a station's input holds."""
    transporting_units: int = Field(default=2, ge=1, le=20)
    """The paper's k: how many of the transporting units that could be there soonest it holds."""
    factors: tuple[Factor, ...] = Field(default=FACTORS, min_length=1)
    """The factors that may sway a score."""
    model: Literal["deep", "ridge", "lasso", "logistic"] = "deep"
    """The network, or a shallow model in its place."""
    penalty: float = Field(default=0.001, ge=0)
    """The weight, per decision, of the penalty of `ridge` and `lasso`."""
    reward: Literal["objective", "on_time_count", "three_terms"] = "objective"
    """`policies.objective`; the calls reached in time (Ji); or those less response and drive (Tluli)."""
    response_weight: float = Field(default=0.1, ge=0)
    """In `three_terms`, the cost of a minute of response, where a call reached in time earns 1."""
    drive_weight: float = Field(default=0.02, ge=0)
    """In `three_terms`, the cost of a minute's drive to the chosen station."""


class GainNetworkSettings(LearnerSettings):
    """The gain network's training. It starts near its best, so steps are small and checkpoints long."""

    learning_rate: float = Field(default=0.006, gt=0)
    horizon_s: float = Field(default=5400, gt=0)
    window_calls: int = Field(default=400, ge=10)
    checkpoints: int = Field(default=2, ge=1)
    checkpoint_calls: int = Field(default=60_000, ge=1)


class TuningSettings(Settings):
    """The cross-entropy search for a rule's parameters."""

    rounds: int = Field(default=4, ge=0)
    """Each narrows the search around the best candidates of the one before."""
    pairs: int = Field(default=5, ge=1)
    """Mirrored pairs of candidates in a round."""
    calls: int = Field(default=14_000, ge=10)
    """The calls that each candidate meets."""


class TrainingSettings(Settings):
    """The part of `[policies]` that a policy sees while it is fitted."""

    objective: Literal["mean_response", "on_time_share"] = "mean_response"
    """What the tuned and learned policies aim for."""
    priority_weights: dict[str, PositiveFloat] = Field(default_factory=dict)
    """How much a call of each priority counts in the objective; a priority that is not listed counts 1."""
    tuning: TuningSettings = TuningSettings()
    score_network: ScoreNetworkSettings = ScoreNetworkSettings()
    gain_network: GainNetworkSettings = GainNetworkSettings()

    def weighing(self, priorities: Sequence[str]) -> Self:
        """A copy with a weight for each of these priorities in order, as the simulator knows only ranks."""
        weights = {code: self.priority_weights.get(code, 1.0) for code in priorities}
        return self.model_copy(update={"priority_weights": weights}) if self.priority_weights else self

    @classmethod
    def least_training(cls) -> Self:
        """The smallest settings under which every step of every learner runs once; for warm-up and tests."""
        once = {"episodes": 1, "transfer_episodes": 0, "checkpoint_calls": 1}
        tuning = {"rounds": 1, "pairs": 1, "calls": 10}
        return cls.model_validate({"tuning": tuning, "score_network": once, "gain_network": once})
