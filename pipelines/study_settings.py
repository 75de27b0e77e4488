"""The `[studies]` section of the config: a table of settings for each study that has any."""

from ems_features.settings import Settings
from models.priority.settings import WeightStudySettings
from models.rerouting.settings import ReroutingSettings


class StudySettings(Settings):
    """Each field is named as its study."""

    priority_weights: WeightStudySettings = WeightStudySettings()
    rerouting: ReroutingSettings = ReroutingSettings()
