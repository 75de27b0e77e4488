"""The `[travel]` section of the config."""

from pydantic import Field

from ems_features.settings import Settings


class TravelSettings(Settings):
    """How places join the roads, and how large the travel-time table may grow."""

    off_road_kmh: float = Field(default=20, gt=0, le=200)
    """Speed along the straight line between a door and the road."""
    max_off_road_m: float = Field(default=3000, gt=0)
    """A station or hospital farther than this from the connected roads is refused as a mistake."""
    max_table_rows: int = Field(default=20_000_000, ge=1)
    """The most rows `travel_times` may have: one per origin, destination and period."""
