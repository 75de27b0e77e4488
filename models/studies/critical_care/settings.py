"""The `[studies.critical_care]` section of the config."""

from typing import Annotated, Literal, TypeAlias, get_args

from pydantic import Field

from ems_features.settings import Settings
from models.simulator.rules import Duration

Factor: TypeAlias = Literal["demand", "cars", "drive", "availability"]
FACTORS: tuple[Factor, ...] = get_args(Factor)
"""In the order of the paper's numbers 1 to 4."""


class CriticalCareSettings(Settings):
    """The cars' regions and ticks, and the training of their score network."""

    stations: tuple[str, ...] | None = Field(default=None, min_length=1)
    """Where cars may wait, by name or id; each is the post of one region. By default every open station."""
    tick_s: float = Field(default=1800, ge=60)
    """How often the idle cars are placed anew."""
    scene_s: Duration | None = None
    """A car's time at the scene; by default that of an ambulance which transports nobody."""
    future_slots: int = Field(default=2, ge=1, le=48)
    """The paper's K: how many half hours of demand and availability a region's input holds."""
    ablation: Literal["each_left_out", "every_subset", "none"] = "each_left_out"
    """The sets of factors with which the network is trained again, at the smallest fleet size."""
    call_scales: tuple[Annotated[float, Field(gt=0, le=10)], ...] = (0.5, 1.5)
    """The other volumes of calls at which the smallest fleet is scored."""
    hidden_units: int = Field(default=20, ge=1, le=256)
    """The width of each of the two tanh layers."""
    episodes: int = Field(default=20, ge=1)
    """Rounds of playing and learning."""
    windows: int = Field(default=8, ge=1)
    """Stretches of calls played in an episode."""
    window_s: float = Field(default=8 * 3600, ge=1800)
    """A stretch has as many calls as come in this time on average, and at least 3."""
    rollouts: int = Field(default=4, ge=2)
    """Plays of each stretch. They meet the same calls, and their mean is the baseline."""
    updates: int = Field(default=6, ge=1)
    """Gradient steps in an episode, each on its share of the choices."""
    learning_rate: float = Field(default=0.02, gt=0)
    """Adam's first step size, which falls to zero."""
    horizon_s: float = Field(default=3600, gt=0)
    """A cost this long after a choice counts for 1/e of an immediate one."""
    drive_weight: float = Field(default=0.01, ge=0)
    """The paper's β2 over β1: the seconds of response that a second's drive to a post costs."""
    balance_weight_s: float = Field(default=0, ge=0)
    """The paper's β3 over β1: the cost of the squared gap between a region's cars and its expected calls."""
    checkpoints: int = Field(default=2, ge=1)
    """How often the weights are scored on the training days; the best are kept."""
    checkpoint_windows: int = Field(default=64, ge=1)
    """The stretches played for that."""
