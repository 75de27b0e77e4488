"""The layout of a recommendation, which is plain JSON data; docs/recommend.md explains the fields."""

from typing import NotRequired, TypedDict

from models.recommend.outlook import ForecastSource


class StationFigures(TypedDict):
    station_id: str
    name: str
    drive_s: float
    posted: int
    expected_calls: float
    gain_s: float | None


class RankedStation(StationFigures):
    rank: int
    score: float


class Placement(TypedDict):
    unit_id: str | int
    station_id: str
    stations: list[RankedStation]
    full_stations: list[str]


class MoveUp(TypedDict):
    unit_id: str | int
    origin: StationFigures
    destination: StationFigures
    reason: str


class PolicyFigures(TypedDict):
    name: str
    fleet_size: int
    mean_response_s: float
    on_time_share: float
    score_meaning: str
    gain_meaning: str | None


class Age(TypedDict):
    learned_until: str | None
    age_days: int | None
    up_to_date_at: str | None


class Recommendation(TypedDict):
    time: str
    snapshot: str
    policy: PolicyFigures
    forecasts: list[ForecastSource]
    placements: list[Placement]
    move_ups: list[MoveUp]
    moves_left: float
    notes: list[str]
    model: NotRequired[Age]
