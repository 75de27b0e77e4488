"""The settings of the config's sections that belong to the pipeline itself."""

import re
import shlex
from typing import Annotated, Literal, TypeAlias
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from ems_features.settings import Settings

Job: TypeAlias = Literal["daily", "retrain", "selection"]
WEBHOOK_VARIABLE = "EMS_NOTIFY_WEBHOOK"
_ADDRESS = re.compile(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[0-9a-fA-F:.]+\]):([0-9]{1,5})")


class FeatureSettings(Settings):
    """When values count as known, and how much history is kept."""

    lag_s: float = Field(default=900, ge=0, le=366 * 86_400)
    """How long after its event a value is known at the soonest; in a first load, exactly then."""
    forecast_days: int = Field(default=2, ge=1, le=14)
    """How many days each forecast covers. The second bridges the hours until the next night's run."""
    speed_step_kmh: float = Field(default=1, ge=0.001, le=10)
    """Speeds and priorities are rounded to this, so that a trifling change adds no history."""


class CheckSettings(Settings):
    """Limits of the data checks. The first four block publishing, and the others warn."""

    max_rejected_share: float = Field(default=0.25, ge=0, le=1)
    """The largest share of the rows that pass `keep` that may be rejected, in one file or a whole input."""
    max_unmatched_share: float = Field(default=0.25, ge=0, le=1)
    """The largest share of the fixes on the map that may be left unmatched to a road."""
    min_bad_rows: int = Field(default=20, ge=1)
    """Fewer bad rows than this block nothing, whatever their share."""
    max_lost_rows: int = Field(default=0, ge=0)
    """The published calls or fixes that may vanish with no setting or correction to explain it."""
    max_age_h: float = Field(default=48, ge=0)
    """How old the latest call or fix may be; 0 for any age."""
    max_drift_share: float = Field(default=0.2, gt=0)
    """How far the last week's calls may be from their forecasts."""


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
    """How long the files must stay unchanged before that job starts."""


class StorageSettings(Settings):
    """A new store is closed to everyone but its owner."""

    group: str | None = None
    """The group of users that may read the snapshots. "" closes a store that an earlier release left open."""
    archive: Literal["whole", "used_columns"] = "whole"
    """Whether the store's copies of exports are whole files, or hold only the columns that are read."""
    run_history_days: int = Field(default=30, ge=1)
    """For how many days Dagster's history keeps a run."""


def _web_address(text: str) -> str:
    try:
        parts = urlsplit(text)
        is_valid = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:  # Its text would quote the address.
        is_valid = False
    if text and not is_valid:
        raise ValueError("not a web address; it must begin with https:// or http:// and name a host")
    return text


def _as_arguments(value: object) -> object:
    return shlex.split(value) if isinstance(value, str) else value


class NotifySettings(Settings):
    """[Who is told of a failed run](monitoring.md#notifications). These keys are never stored or shown."""

    webhook: Annotated[str, AfterValidator(_web_address)] = Field(default="", repr=False)
    """A URL to which the message is posted as JSON. By default `$EMS_NOTIFY_WEBHOOK`."""
    command: Annotated[tuple[str, ...], BeforeValidator(_as_arguments)] = Field(default=(), repr=False)
    """A program and its arguments. It runs in the config's folder, with the message on its standard input."""
    timeout_s: float = Field(default=10, gt=0, le=25)
    """How long the webhook and the command may each take."""


class DaskSettings(Settings):
    """The Dask cluster to use, if any. No table depends on these, so changing them rebuilds nothing."""

    scheduler: str = ""
    """The scheduler's address, such as "tcp://10.0.0.5:8786". With none, all work is done in this process."""
    timeout_s: float = Field(default=10, gt=0)
    """How long to wait for a connection, and for a worker whenever there is none. A scheduler that then
    stays silent for three times as long ends the run."""

    @field_validator("scheduler")
    @classmethod
    def _is_address(cls, text: str) -> str:
        if text and not ((match := _ADDRESS.fullmatch(text)) and 0 < int(match[1]) < 2**16):
            raise ValueError('not an address; write it like "tcp://10.0.0.5:8786", or "" for no cluster')
        return text
