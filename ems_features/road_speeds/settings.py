"""The `[speeds]` section of the config."""

from pydantic import Field, field_validator

from ems_features.periods import week_table
from ems_features.settings import Settings


class SpeedSettings(Settings):
    """Which driving teaches speeds, for which periods, and how soon a segment's own passes count."""

    periods: tuple[str, ...] = (
        "weekday 07-10",
        "weekday 10-16",
        "weekday 16-19",
        "weekend 07-11",
        "weekend 11-19",
        "daily 19-24",
        "daily 00-07",
    )
    """The parts of the week with their own speeds, in local time. ["all"] gives one speed for any time."""
    max_days: int = Field(default=365, ge=1)
    """Speeds and priorities are learned from this many of the latest days that have fixes."""
    max_speed_kmh: float = Field(default=160, gt=0)
    """A faster pass is a fault of the trace or of the match, and is left out."""
    max_usual_ratio: float = Field(default=2.5, gt=1)
    """A pass this many times its road's usual speed is left out, as probably matched to the wrong road."""
    max_wait_s: float = Field(default=180, gt=0)
    """A pass that takes this much longer than walking holds a stop, such as at a scene, and is left out."""
    prior_passes: float = Field(default=3, gt=0)
    """The model's time for a segment counts as this many passes over the whole of it."""
    prior_segments: float = Field(default=5, gt=0)
    """What is known of the region counts as this many well-driven segments of each class and area."""
    prior_period_passes: float = Field(default=20, gt=0)
    """A segment's time in a period, as its class and area predict it, counts as this many passes."""
    area_m: float = Field(default=1000, ge=100)
    """The side of the squares within which roads learn from each other."""
    min_drive_m: float = Field(default=500, gt=0)
    """A drive whose ends are nearer than this is not used to calibrate or to score."""
    max_detour_ratio: float = Field(default=2, gt=1)
    """A drive whose route should take this many times the fastest is not used to calibrate or to score."""
    max_drives: int = Field(default=2500, ge=100)
    """The most drives that are routed to calibrate, and again to score."""
    held_out_share: float = Field(default=0.2, gt=0, le=0.5)
    """The share of vehicles on which `travel_time_errors` is measured."""

    @field_validator("periods")
    @classmethod
    def _cover_the_week(cls, periods: tuple[str, ...]) -> tuple[str, ...]:
        week_table(periods)
        return periods
