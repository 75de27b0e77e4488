"""The `[studies.rerouting]` section of the config."""

from pydantic import Field

from ems_features.settings import Settings


class ReroutingSettings(Settings):
    """Which drives count as going from one place to another."""

    min_route_m: float = Field(default=500, gt=0)
    """A drive whose ends are nearer than this by road leaves no choice of route, and is left out."""
    max_detour_ratio: float = Field(default=1.3, ge=1)
    """So is one this many times as long as the shortest route: it was cruising, or had more to do."""
    max_drives: int = Field(default=5000, ge=2)
    """Of more drives than this, a random sample is rerouted. All of them teach speeds."""
    seed: int = Field(default=0, ge=0)
    """Seed of that sample."""
