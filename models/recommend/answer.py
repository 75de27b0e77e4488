"""The layout of a recommendation, which is plain JSON data; docs/recommend.md explains the fields."""

from typing import NotRequired, TypedDict

from models.recommend.outlook import ForecastSource


class StationFigures(TypedDict):
    """A station, as it bears on one unit."""

    station_id: str
    name: str
    drive_s: float
    posted: int
    expected_calls: float
    gain_s: float | None


class RankedStation(StationFigures):
    """A station with the policy's score for it. Rank 1 is the best."""

    rank: int
    score: float


class Placement(TypedDict):
    """Where a free unit should go, and every station that was considered."""

    unit_id: str | int
    station_id: str
    stations: list[RankedStation]
    full_stations: list[str]


class MoveUp(TypedDict):
    """An idle unit that should change station, and why."""

    unit_id: str | int
    origin: StationFigures
    destination: StationFigures
    reason: str


class PolicyFigures(TypedDict):
    """The policy that was followed, and how it did on the test days."""

    name: str
    fleet_size: int
    mean_response_s: float
    on_time_share: float
    score_meaning: str
    gain_meaning: str | None


class Age(TypedDict):
    """How recent the published models are."""

    learned_until: str | None
    age_days: int | None
    up_to_date_at: str | None


class Recommendation(TypedDict):
    """The whole answer to one state of the fleet."""

    time: str
    snapshot: str
    policy: PolicyFigures
    forecasts: list[ForecastSource]
    placements: list[Placement]
    move_ups: list[MoveUp]
    moves_left: float
    notes: list[str]
    model: NotRequired[Age]
