"""The keys of `ems.toml`. Each section's settings are defined beside the code they configure.

`pipelines.config.file` loads the file, and makes each section's `path` absolute before it is validated.
"""

import difflib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import BaseModel, BeforeValidator, Field, SerializeAsAny, ValidationError, model_validator
from pydantic_core import ErrorDetails

from ems_features.errors import InputError
from ems_features.ingest.formats.osm import is_osm
from ems_features.ingest.settings import (
    CallSettings,
    GpsSettings,
    PoiSettings,
    RoadSettings,
    SiteSettings,
    Timezone,
)
from ems_features.matching.settings import MatchingSettings
from ems_features.network.settings import TravelSettings
from ems_features.road_features import RoadFeatureSettings
from ems_features.road_speeds import SpeedSettings
from ems_features.settings import Settings
from ems_features.zones import ZoneSettings
from models.forecast.forest import ForecastSettings
from models.generators.settings import DemandSettings
from models.policies.settings import PolicySettings
from models.road_priority.settings import PrioritySettings
from models.simulator.fleet import FleetSettings
from models.simulator.rules import Rules
from models.split import EvaluationSettings
from models.studies.what_ifs.settings import Scenarios
from pipelines.config.sections import (
    CheckSettings,
    DaskSettings,
    FeatureSettings,
    NotifySettings,
    ScheduleSettings,
    StorageSettings,
)
from pipelines.config.studies import StudySettings, all_study_settings, with_declared_sections


class Config(Settings):
    """A region: its inputs, its service and how policies are evaluated there."""

    name: str = "Region"
    """The region's name, for headings."""
    timezone: Timezone
    """The region's time zone, such as "America/Chicago"."""
    store: Path
    """The folder of the warehouse; by default `store` beside the config."""
    keep_snapshots: int = Field(default=3, ge=1)
    """How many published snapshots stay in the store."""

    calls: CallSettings | None = None
    gps: GpsSettings | None = None
    roads: RoadSettings | None = None
    pois: PoiSettings | None = None
    stations: SiteSettings | None = None
    hospitals: SiteSettings | None = None

    zones: ZoneSettings = ZoneSettings()
    speeds: SpeedSettings = SpeedSettings()
    road_features: RoadFeatureSettings = RoadFeatureSettings()
    priority: PrioritySettings = PrioritySettings()
    travel: TravelSettings = TravelSettings()
    matching: MatchingSettings = MatchingSettings()
    fleet: FleetSettings = FleetSettings()
    rules: Rules = Rules()
    policies: PolicySettings = PolicySettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    demand: DemandSettings = DemandSettings()
    forecast: ForecastSettings = ForecastSettings()
    features: FeatureSettings = FeatureSettings()
    studies: Annotated[StudySettings, BeforeValidator(with_declared_sections), SerializeAsAny()] = (
        StudySettings()
    )
    scenarios: Scenarios = Field(default_factory=dict)
    """The changes that `ems study scenarios` tries, each under a name of its own."""
    checks: CheckSettings = CheckSettings()
    schedule: ScheduleSettings = ScheduleSettings()
    storage: StorageSettings = StorageSettings()
    notify: NotifySettings = Field(default=NotifySettings(), exclude=True)
    dask: DaskSettings = DaskSettings()

    @model_validator(mode="before")
    @classmethod
    def _inputs_from_extract(cls, values: Any) -> Any:
        """If the roads are an OpenStreetMap extract, use it for each input it supplies that has no path."""
        try:
            roads = RoadSettings.model_validate(values.get("roads") if isinstance(values, dict) else None)
        except ValidationError:
            return values  # no roads, or a mistake that the config's own validation names
        if not is_osm(path := roads.path):
            return values
        from ems_features.ingest.formats.osm import extract_has

        filled = dict(values)
        for name in roads.supplies:
            section = values.get(name, {})
            if isinstance(section, dict) and "path" not in section and (section or extract_has(path, name)):
                filled[name] = {**section, "path": path}
        return filled


def validate(values: dict[str, Any], path: Path) -> Config:
    """The config with these values. Raises `InputError` with each bad key, its cause and its remedy."""
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        problems = dict.fromkeys(_describe(problem) for problem in error.errors())
        raise InputError("\n  ".join([f"The config {path} cannot be used:", *problems])) from None


def suggestion(name: str, known: Sequence[str], *, kind: str) -> str:
    """The remedy for a name that is not among the known ones."""
    closest = difflib.get_close_matches(name, known, n=1)
    guess = f"Did you mean `{closest[0]}`? " if closest else ""
    return f"{guess}The {kind} are: {', '.join(known)}."


def _describe(problem: ErrorDetails) -> str:
    location = problem["loc"]
    key = ".".join(map(str, location))
    if problem["type"] == "extra_forbidden":
        remedy = suggestion(str(location[-1]), _keys_under(location[:-1]), kind="keys there")
        return f"`{key}` is an unknown key. {remedy}"
    if problem["type"] == "missing":
        return f"`{key}` is missing; add it."
    cause = problem["msg"].removeprefix("Value error, ").rstrip(".")
    is_secret = location[:1] == ("notify",)
    shown = "" if is_secret or isinstance(problem["input"], dict) else f" = {problem['input']!r}"
    return f"`{key}`{shown}: {cause}." if key else f"{cause}."


def _keys_under(location: Sequence[str | int]) -> list[str]:
    section: type[BaseModel] = Config
    for part in location:
        if field := section.model_fields.get(str(part)):
            section = section_in(field.annotation) or section
    return [field.alias or name for name, field in section.model_fields.items()]


def section_in(annotation: Any) -> type[BaseModel] | None:
    """The settings class inside a field's type annotation; None for a plain value."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return all_study_settings() if annotation is StudySettings else annotation
    return next(filter(None, map(section_in, get_args(annotation))), None)
