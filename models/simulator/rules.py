"""The simulated service's rules and fleet, as the config gives them."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from ems_features.settings import Settings

_MAX_UNITS = 1000


class Duration(Settings):
    """A log-normal duration. A plain number in the config is a fixed one."""

    mean: float = Field(ge=0)
    sd: float = Field(default=0, ge=0)

    @model_validator(mode="before")
    @classmethod
    def _from_number(cls, value: Any) -> Any:
        return {"mean": value} if isinstance(value, int | float) else value


class Rules(Settings):
    """How the service works."""

    target_s: float = Field(default=600, gt=0)
    """A response within this time is on time."""
    dispatch_delay_s: Duration = Duration(mean=0)
    """From a call's receipt until a unit can be sent."""
    turnout_s: Duration = Duration(mean=0)
    """From the dispatch of a unit at a station until it drives."""
    scene_s: Duration = Duration(mean=900, sd=375)
    """Time at the scene."""
    handover_s: Duration = Duration(mean=1200, sd=500)
    """Time at the hospital."""
    transport_share: float = Field(default=0.7, ge=0, le=1)
    """The share of patients taken to hospital."""
    dispatch_en_route: bool = False
    """Whether a unit can be sent before it has reached its station."""
    warm_up_s: float = Field(default=86_400, ge=0)
    """How long before the test days their replay starts, so that they begin with a working fleet."""
    move_up: bool = False
    """Whether a policy may move idle units."""
    max_moves_per_call: float = Field(default=0.6, ge=0)
    """The budget of move-ups."""
    queue: Literal["arrival", "priority"] = "arrival"
    """The order in which waiting calls are served."""

    @field_validator("dispatch_delay_s", "turnout_s", "scene_s", "handover_s", mode="before")
    @classmethod
    def _over_default(cls, value: Any, info: ValidationInfo) -> Any:
        """Setting a duration's mean alone keeps its default spread."""
        default = cls.model_fields[str(info.field_name)].default
        return default.model_dump() | value if isinstance(value, dict) else value


FleetSizes = Annotated[
    tuple[int, ...], BeforeValidator(lambda value: (value,) if isinstance(value, int) else value)
]


class FleetSettings(Settings):
    """The fleets to evaluate."""

    ambulances: FleetSizes | None = None
    """The numbers of ambulances; each gets its own results. By default, one per station."""
    critical_care: FleetSizes = ()
    """The numbers of critical-care cars."""

    @field_validator("ambulances", "critical_care")
    @classmethod
    def _usable_sizes(cls, sizes: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if sizes and not 1 <= min(sizes) <= max(sizes) <= _MAX_UNITS:
            raise ValueError(f"a fleet needs from 1 to {_MAX_UNITS} units; give sizes such as [20, 28]")
        return sizes and tuple(sorted(set(sizes)))

    @field_validator("ambulances")
    @classmethod
    def _some_fleet(cls, sizes: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if sizes == ():
            raise ValueError("no fleet to evaluate; give at least one size, such as [20]")
        return sizes
