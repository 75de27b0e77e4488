"""The simulated service's rules, as the config gives them."""

from typing import Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, ValidationInfo, field_validator, model_validator

from ems_features.settings import Settings


class Duration(Settings):
    """A log-normal duration. A plain number in the config is a fixed one."""

    mean: float = Field(ge=0)
    sd: float = Field(default=0, ge=0)

    @model_validator(mode="before")
    @classmethod
    def _from_number(cls, value: Any) -> Any:
        return {"mean": value} if isinstance(value, int | float) else value


DEFAULT_DURATIONS = {
    "dispatch_delay_s": Duration(mean=0),
    "turnout_s": Duration(mean=0),
    "scene_s": Duration(mean=900, sd=375),
    "handover_s": Duration(mean=1200, sd=500),
}
DEFAULT_TRANSPORT_SHARE = 0.7


class Rules(Settings):
    """How the service works. A time or share left unset comes from the records, or else a default."""

    target_s: float = Field(default=600, gt=0)
    """A response within this time is on time."""
    targets_s: dict[str, PositiveFloat] = Field(default_factory=dict)
    """The target for each priority that has its own."""
    dispatch_delay_s: Duration | None = None
    """From a call's receipt until a unit can be sent."""
    turnout_s: Duration | None = None
    """From the dispatch of a unit at a station until it drives."""
    scene_s: Duration | None = None
    """Time at the scene."""
    handover_s: Duration | None = None
    """Time at the hospital."""
    transport_share: float | None = Field(default=None, ge=0, le=1)
    """The share of patients taken to hospital."""
    hospital_shares: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    """The patients taken to each hospital, by name or id, where the calls name no destination."""
    unavailable_share: float | None = Field(default=None, ge=0, le=0.5)
    """The share of time on duty lost to breaks and restocking; fitted under a recorded roster, else 0."""
    use_recorded_times: bool = True
    """Whether the times and shares above that are unset come from the training days' unit records."""
    calibrate: bool | None = None
    """Whether drives are fitted to the records; by default, where it is recorded."""
    dispatch_en_route: bool = False
    """Whether a unit can be sent before it has reached its station."""
    warm_up_s: float = Field(default=86_400, ge=0)
    """How long before the test days their replay starts, so that they begin with a working fleet."""
    move_up: bool = False
    """Whether a policy may move idle units."""
    max_moves_per_call: float = Field(default=0.6, ge=0)
    """The budget of move-ups."""
    min_rest_s: float = Field(default=900, ge=0)
    """The least time between two move-ups of one unit."""
    queue: Literal["arrival", "priority"] = "arrival"
    """The order in which waiting calls are served."""
    diversion: bool = False
    """Whether a unit on its way to a call can be taken for a more urgent one."""
    diversion_gain_s: float = Field(default=60, ge=0)
    """How much sooner than any available unit it must be expected there."""

    @field_validator(*DEFAULT_DURATIONS, mode="before")
    @classmethod
    def _over_default(cls, value: Any, info: ValidationInfo) -> Any:
        """Setting a duration's mean alone keeps its default spread."""
        default = DEFAULT_DURATIONS[str(info.field_name)]
        return default.model_dump() | value if isinstance(value, dict) else value
