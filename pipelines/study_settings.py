"""The `[studies]` section of the config: a table of settings for each study that has any."""

from ems_features.settings import Settings


class StudySettings(Settings):
    """Each field is named as its study."""
