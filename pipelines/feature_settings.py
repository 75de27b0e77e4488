"""The keys under `[features]`."""

from pydantic import Field

from ems_features.settings import Settings


class FeatureSettings(Settings):
    """When values count as known, and how much history is kept."""

    lag_s: float = Field(default=900, ge=0, le=366 * 86_400)
    """How long after its event a value is known at the soonest; in a first load, exactly then."""
    forecast_days: int = Field(default=2, ge=1, le=14)
    """How many days each issue covers. The second bridges the hours until the next night's run."""
    speed_step_kmh: float = Field(default=1, ge=0.001, le=10)
    """Speeds and priorities are rounded to this, so that a trifling change adds no history."""
