"""The limits under `[checks]`."""

from pydantic import Field

from ems_features.settings import Settings


class CheckSettings(Settings):
    """The first four block publishing, and the others warn."""

    max_rejected_share: float = Field(default=0.25, ge=0, le=1)
    """Of the rows that pass `keep`, in any one file or in all of an input."""
    max_unmatched_share: float = Field(default=0.25, ge=0, le=1)
    """Of the fixes that lie on the map."""
    min_bad_rows: int = Field(default=20, ge=1)
    """Fewer bad rows than this block nothing, whatever their share."""
    max_lost_rows: int = Field(default=0, ge=0)
    """The published calls or fixes that may vanish with no setting or correction to explain it."""
    max_age_h: float = Field(default=48, ge=0)
    """How old the latest call or fix may be; 0 for any age."""
    max_drift_share: float = Field(default=0.2, gt=0)
    """How far the last week's calls may be from their forecasts."""
