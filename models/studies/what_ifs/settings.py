"""`[scenarios.NAME]`, and the what-ifs' tables under `[studies]`."""

from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeInt, model_validator

from ems_features.settings import Settings
from models.simulator.roster import Shift

AS_IS = "as_is"
"""The name of the reference, which changes nothing."""

_DEMAND_CHANGES = (-0.9, 3)


def _as_texts(value: Any) -> Any:
    listed = value if isinstance(value, list | tuple) else [value]
    return [str(one) if isinstance(one, int) else one for one in listed]


def _as_tables(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


def _from_percent(value: Any) -> Any:
    is_percent = isinstance(value, str) and value.rstrip().endswith("%")
    return float(value.replace("%", "").replace(" ", "")) / 100 if is_percent else value


def _usable_change(share: float) -> float:
    least, most = _DEMAND_CHANGES
    if not least <= share <= most:
        raise ValueError(f'give a share from {least} to {most}; a tenth more is 0.1 or "10 %"')
    return share


def _usable_share(share: float) -> float:
    if not 0 < share <= 1:
        raise ValueError('give a share above 0 and up to 1, such as 0.9 or "90 %"')
    return share


_Names: TypeAlias = Annotated[tuple[str, ...], BeforeValidator(_as_texts)]
_Share: TypeAlias = Annotated[float, BeforeValidator(_from_percent)]
_Lon: TypeAlias = Annotated[float, Field(ge=-180, le=180)]
_Lat: TypeAlias = Annotated[float, Field(ge=-90, le=90)]


class Opening(Settings):
    """A new station."""

    name: str = Field(default="New station", min_length=1)
    """By which the scenario's `shifts` or `current_plan` may give it."""
    lon: _Lon
    """Its longitude in degrees."""
    lat: _Lat
    """Its latitude."""
    capacity: int | None = Field(default=None, ge=1)
    """By default `fleet.capacity`."""
    units: int = Field(default=0, ge=0, le=100)
    """Units that join the fleet, based there and on duty round the clock."""


class Area(Settings):
    """A circle or a polygon, in degrees."""

    lon: _Lon | None = None
    """The longitude of a circle's centre."""
    lat: _Lat | None = None
    """Its latitude."""
    radius_m: float | None = Field(default=None, gt=0)
    """Its radius."""
    corners: tuple[tuple[_Lon, _Lat], ...] = ()
    """A polygon's corners, each as [lon, lat]."""

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        given = [part is not None for part in (self.lon, self.lat, self.radius_m)]
        if not ((len(self.corners) >= 3 and not any(given)) or (all(given) and not self.corners)):
            raise ValueError("give either lon, lat and radius_m, or three or more corners as [lon, lat]")
        return self


class Scenario(Settings):
    """Any mix of changes to the service. A station is given by its name or its id."""

    close_stations: _Names = ()
    """The stations that close."""
    closed_units: Literal["moved", "withdrawn"] = "moved"
    """Whether their units move to the nearest station with room, or leave the fleet."""
    open_stations: Annotated[tuple[Opening, ...], BeforeValidator(_as_tables)] = ()
    """The stations that open."""
    demand_change: Annotated[_Share, AfterValidator(_usable_change)] = 0
    """The share by which calls rise, or fall if negative."""
    extra_handover_s: float = Field(default=0, ge=-86_400, le=86_400)
    """Added to every handover at a hospital; may be negative."""
    close_roads: _Names = ()
    """The `road_id` of each road that closes, both ways."""
    close_areas: Annotated[tuple[Area, ...], BeforeValidator(_as_tables)] = ()
    """Every stretch of road that touches one of these closes."""
    reach_m: float = Field(default=200, ge=0)
    """A place that the closures leave this much farther from the connected roads is cut off."""
    ambulances: int | None = Field(default=None, ge=1, le=1000)
    """Another fleet size."""
    extra_units: int = 0
    """Units more, or fewer if negative."""
    current_plan: dict[str, NonNegativeInt] | None = None
    """Another plan, in place of `fleet.current_plan`."""
    shifts: tuple[Shift, ...] = ()
    """Another roster, with lines as in `fleet.shifts`."""

    @model_validator(mode="after")
    def _one_fleet(self) -> Self:
        keys = ("ambulances", "extra_units", "current_plan", "shifts")
        if len(given := [key for key in keys if getattr(self, key)]) > 1:
            raise ValueError(f"{' and '.join(given)} each set the fleet; keep one")
        if self.current_plan is not None and not 1 <= sum(self.current_plan.values()) <= 1000:
            raise ValueError("current_plan needs from 1 to 1000 units in all")
        return self

    @property
    def closes_roads(self) -> bool:
        """Whether any road or area is closed."""
        return bool(self.close_roads or self.close_areas)


def _usable_names(scenarios: dict[str, Scenario]) -> dict[str, Scenario]:
    if AS_IS in scenarios:
        raise ValueError(f"`{AS_IS}` names the service as it is; give that scenario another name")
    return scenarios


Scenarios: TypeAlias = Annotated[dict[str, Scenario], AfterValidator(_usable_names)]


class WhatIfSettings(Settings):
    """What a what-if starts from."""

    policies: _Names = ()
    """The policies to replay; by default the study chooses."""
    ambulances: int | None = Field(default=None, ge=1)
    """Today's fleet, one of `fleet.ambulances`; by default the current plan's, or else the smallest."""


class FleetSizeSettings(WhatIfSettings):
    """The target that a fleet should meet."""

    share: Annotated[_Share, AfterValidator(_usable_share)] = 0.9
    """The share of calls to reach in time."""
    within_s: float | None = Field(default=None, gt=0)
    """In time; by default as `rules.target_s` and `rules.targets_s` say."""
    max_units: int | None = Field(default=None, ge=1, le=1000)
    """The largest fleet to try; by default twice today's fleet or twice the stations, whichever is more."""


class NewStationSettings(WhatIfSettings):
    """The search for a place."""

    places: int = Field(default=5, ge=1, le=20)
    """How many of the best are simulated."""
    apart_m: float | None = Field(default=None, ge=0)
    """The least distance between them; by default the median from a station to its nearest neighbour."""
    candidates: int = Field(default=1500, ge=1, le=20_000)
    """The most places to screen, spread evenly over the roads."""
    capacity: int | None = Field(default=None, ge=1)
    """The new station's; by default `fleet.capacity`."""
