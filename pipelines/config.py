"""The keys of `ems.toml`. Each section's settings are defined beside the code they configure.

`pipelines.config_file` loads the file, and makes each section's `path` absolute before it is validated.
"""

from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import field_validator

from ems_features.settings import Settings
from models.simulator.rules import FleetSettings, Rules


class Config(Settings):
    """A region: its inputs, its service and how policies are evaluated there."""

    name: str = "Region"
    """The region's name, for headings."""
    timezone: str
    """The region's time zone, such as "America/Chicago"."""
    store: Path
    """The folder of the warehouse; by default `store` beside the config."""

    fleet: FleetSettings = FleetSettings()
    rules: Rules = Rules()

    @field_validator("timezone")
    @classmethod
    def _known_timezone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError('not a time zone; use an IANA name such as "America/Chicago"') from None
        return name
