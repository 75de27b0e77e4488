"""The `[studies.dispatch]` section of the config."""

from pydantic import Field

from ems_features.settings import Settings


class RewardWeights(Settings):
    """What a unit earns for going to a cell."""

    calls: float = Field(default=0.02, ge=0)
    """For each call waiting there."""
    wait: float = Field(default=0.02, ge=0)
    """For each hour that those calls have waited, in all."""
    round_trip: float = Field(default=-1, le=0)
    """For each hour of driving until the unit is back at its station."""


class QLearningSettings(Settings):
    """The training of MAQR, and of MAQ."""

    episodes: int = Field(default=40, ge=1)
    """The stretches of training calls played."""
    episode_calls: int = Field(default=500, ge=2)
    """The calls in each."""
    hidden_units: int = Field(default=32, ge=1, le=1024)
    """In each of the two hidden layers."""
    discount: float = Field(default=0.5, ge=0, lt=1)
    """From one dispatch to the next."""
    learning_rate: float = Field(default=0.003, gt=0, le=1)
    """At the start; it falls to zero."""
    dispatches_per_update: int = Field(default=8, ge=1)
    """Between gradient steps. MAQ learns from just these, once."""
    batch_size: int = Field(default=64, ge=1)
    """The dispatches that MAQR replays at each step."""
    replay_capacity: int = Field(default=20_000, ge=1, le=1_000_000)
    """The latest dispatches, from which those are drawn."""
    target_updates: int = Field(default=100, ge=1)
    """The gradient steps between copies to the target network."""
    checkpoints: int = Field(default=4, ge=1)
    """How often the network is scored on training calls. The best is kept."""
    checkpoint_calls: int = Field(default=3000, ge=1)
    """The calls on which it is scored."""


class DispatchSettings(Settings):
    """The study of the order of dispatch."""

    fleet_size: int | None = Field(default=None, ge=1, le=1000)
    """The units, on line or off. By default, the size that comes closest to `queued_share`."""
    queued_share: float = Field(default=0.25, gt=0, lt=1)
    """The share of training calls meant to find no unit available, when the nearest is sent at once."""
    cell_m: float = Field(default=3000, ge=250)
    """The side of a grid cell."""
    window_s: int = Field(default=300, ge=30, le=3600)
    """The time between rounds of dispatch."""
    answer_within_s: float = Field(default=600, gt=0)
    """A call is answered if a unit is sent within this wait."""
    offline_probability: float = Field(default=0.005, ge=0, le=1)
    """That a unit goes off line, in each window."""
    online_probability: float = Field(default=0.05, ge=0.001, le=1)
    """That it comes back, in each window."""
    replications: int = Field(default=3, ge=1, le=1000)
    """Replays of the test days, each with its own durations and spells off line."""
    reward: RewardWeights = RewardWeights()
    learning: QLearningSettings = QLearningSettings()
