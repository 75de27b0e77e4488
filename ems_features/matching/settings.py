"""The matcher's settings."""

from typing import Literal, NamedTuple

from pydantic import Field

from ems_features.settings import Settings


class MatchingSettings(Settings):
    """How traces are cut into trips and laid on the roads. The defaults suit any sampling interval."""

    method: Literal["hmm", "geometric"] = "hmm"
    """The hidden Markov model, or the far less accurate geometric baseline."""

    gps_error_m: float = Field(default=6, ge=1, le=100)
    """Typical distance from a fix to the centre line of the road driven."""

    search_radius_m: float = Field(default=75, ge=10, le=1000)
    """A fix farther than this from every road is off the map."""

    max_speed_kmh: float = Field(default=200, ge=30, le=500)
    """No vehicle is faster."""

    max_gap_s: float = Field(default=300, gt=0, le=3600)
    """A longer silence ends the trip."""

    parked_s: float = Field(default=180, ge=30)
    """A longer stop ends the trip; a shorter one is a wait in traffic, and counts as driving."""

    u_turn_cost: float = Field(default=8, ge=0, le=30)
    """How unlikely a U-turn is, as a negative natural logarithm."""

    wrong_way_cost: float = Field(default=12, ge=0, le=30)
    """How unlikely it is that a vehicle enters a one-way street the wrong way, as a negative logarithm."""

    def limits(self) -> "Limits":
        """Return the settings that kernels need, as floats in metres and seconds."""
        return Limits(
            float(self.gps_error_m),
            float(self.search_radius_m),
            self.max_speed_kmh / 3.6,
            float(self.max_gap_s),
            float(self.parked_s),
        )


class Limits(NamedTuple):
    """The settings in the form that kernels take."""

    gps_error_m: float
    search_radius_m: float
    max_speed_mps: float
    max_gap_s: float
    parked_s: float
