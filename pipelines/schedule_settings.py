"""When runs start by themselves, under `ems ui`."""

from typing import Annotated, Literal, TypeAlias

from pydantic import AfterValidator, Field

from ems_features.settings import Settings

Job: TypeAlias = Literal["daily", "retrain", "selection"]


def _known_cron(text: str) -> str:
    from dagster._utils.schedules import is_valid_cron_string

    if text and not is_valid_cron_string(text):
        raise ValueError('not a cron line; write it like "30 3 * * *", or "" for never')
    return text


Cron = Annotated[str, AfterValidator(_known_cron)]


class ScheduleSettings(Settings):
    """Cron lines are in the region's time zone, and "" turns one off."""

    daily: Cron = "30 3 * * *"
    """When features are refreshed and forecasts issued, with the models as they stand."""
    retrain: Cron = "30 4 * * 1"
    """When the split moves and the models are trained again."""
    watch_files: bool = True
    """Whether a new or changed file starts the daily job."""
    settle_s: float = Field(default=20, ge=0)
    """How long the files must have stayed the same before it does."""
