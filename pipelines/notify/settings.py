"""Who is told of a failed run."""

import shlex
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field

from ems_features.settings import Settings

WEBHOOK_VARIABLE = "EMS_NOTIFY_WEBHOOK"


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
    """How long each of the two may take."""
