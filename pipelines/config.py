"""The keys of `ems.toml`. Each section's settings are defined beside the code they configure.

`pipelines.config_file` loads the file, and makes each section's `path` absolute before it is validated.
"""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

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
from models.priority.settings import PrioritySettings
from models.simulator.fleet import FleetSettings
from models.simulator.rules import Rules
from models.split import EvaluationSettings
from models.what_ifs.settings import Scenarios
from pipelines.checks.settings import CheckSettings
from pipelines.cluster.settings import DaskSettings
from pipelines.extract_inputs import with_inputs_from_extract
from pipelines.feature_settings import FeatureSettings
from pipelines.notify.settings import NotifySettings
from pipelines.schedule_settings import ScheduleSettings
from pipelines.storage_settings import StorageSettings
from pipelines.study_settings import StudySettings, with_declared_sections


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
        return with_inputs_from_extract(values) if isinstance(values, dict) else values
