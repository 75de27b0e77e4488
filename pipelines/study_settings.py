"""The `[studies]` section of the config: a table of settings for each study that has any."""

from ems_features.settings import Settings
from models.critical_care.settings import CriticalCareSettings
from models.dispatch.settings import DispatchSettings
from models.generators.settings import GeneratorStudySettings
from models.priority.settings import WeightStudySettings
from models.relocation.settings import RelocationSettings
from models.rerouting.settings import ReroutingSettings
from models.studies.settings import (
    ComplianceSettings,
    ConvergenceSettings,
    HorizonSettings,
    NoiseSettings,
    ResilienceSettings,
    RewardSettings,
    ShallowSettings,
)
from models.what_ifs.settings import FleetSizeSettings, NewStationSettings, WhatIfSettings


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
