"""The `[studies]` section of the config: a table of settings for each study that has any."""

from functools import cache
from typing import Any, Protocol, runtime_checkable

from pydantic import create_model

from ems_features.settings import Settings
from models.generators.settings import GeneratorStudySettings
from models.road_priority.settings import WeightStudySettings
from models.studies.critical_care.settings import CriticalCareSettings
from models.studies.dispatch.settings import DispatchSettings
from models.studies.redeployment.settings import (
    ComplianceSettings,
    ConvergenceSettings,
    HorizonSettings,
    NoiseSettings,
    ResilienceSettings,
    RewardSettings,
    ShallowSettings,
)
from models.studies.relocation.settings import RelocationSettings
from models.studies.rerouting.settings import ReroutingSettings
from models.studies.what_ifs.settings import FleetSizeSettings, NewStationSettings, WhatIfSettings
from pipelines.support.discovery import stage_declarations


class StudySettings(Settings):
    """Each study that has settings has them under its name."""

    priority_weights: WeightStudySettings = WeightStudySettings()
    rerouting: ReroutingSettings = ReroutingSettings()
    convergence: ConvergenceSettings = ConvergenceSettings()
    shallow_models: ShallowSettings = ShallowSettings()
    horizon: HorizonSettings = HorizonSettings()
    reward: RewardSettings = RewardSettings()
    travel_noise: NoiseSettings = NoiseSettings()
    crew_compliance: ComplianceSettings = ComplianceSettings()
    resilience: ResilienceSettings = ResilienceSettings()
    generators: GeneratorStudySettings = GeneratorStudySettings()
    dispatch: DispatchSettings = DispatchSettings()
    relocation: RelocationSettings = RelocationSettings()
    critical_care: CriticalCareSettings = CriticalCareSettings()
    scenarios: WhatIfSettings = WhatIfSettings()
    fleet_size: FleetSizeSettings = FleetSizeSettings()
    new_station: NewStationSettings = NewStationSettings()

    def of(self, study: str) -> Any:
        """The settings of the study with that name, wherever they are declared; None if it has none."""
        return dict(self).get(study) or dict(all_study_settings()()).get(study)


@runtime_checkable
class _Study(Protocol):
    """What the config needs to know of a stage."""

    name: str
    settings_class: type[Settings] | None


@cache
def all_study_settings() -> type[StudySettings]:
    """`StudySettings` with a section for each study that has a `settings_class`. It imports every stage."""
    sections: dict[str, Any] = {
        found.name: (found.settings_class, found.settings_class())
        for found in stage_declarations()
        if isinstance(found, _Study) and found.settings_class
    }
    return create_model("StudySettings", __base__=StudySettings, **sections)


def with_declared_sections(values: Any) -> Any:
    """Validate `[studies]` against every study, if it has a key that `StudySettings` lacks.

    Other values pass unchanged, so that most configs load without importing the stages.
    """
    if isinstance(values, dict) and values.keys() - StudySettings.model_fields.keys():
        return all_study_settings().model_validate(values)
    return values
