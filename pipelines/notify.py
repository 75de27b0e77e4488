"""Notifications of a failed run, by webhook or command.

An error's text can quote a patient's record, so none of it is sent. A failure to send is reported as a
warning, and never raised.
"""

import json
import logging
import os
import signal
import socket
import subprocess
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import ValidationError

from pipelines.config.file import ConfigFile
from pipelines.config.sections import WEBHOOK_VARIABLE, NotifySettings
from pipelines.support.deadline import in_background

Launcher = Literal["command", "ui", "schedule", "sensor"]

KILLED = "killed"
_REFUSED = "An input, a setting or a check stopped it."
_CAUSES = {
    "InputError": _REFUSED,
    "StoreError": "The store could not be used.",
    "StoreInUseError": "The store could not be used.",
    "DagsterAssetCheckFailedError": _REFUSED,
    KILLED: "Its process was killed.",
}


@dataclass(frozen=True)
class Failure:
    """What may be said about a failed run."""

    launched_by: Launcher
    job: str
    error: str | None
    """The name of the error's class, or `KILLED`."""
    stage: str | None = None
    run_id: str | None = None
    failed_at: datetime = field(default_factory=lambda: datetime.now(UTC))


def _message(failure: Failure, region: str) -> dict[str, str | None]:
    """The JSON body to send. Chat services show `text`, and ignore the other keys."""
    host = socket.gethostname()
    stage = f" in the stage {failure.stage}" if failure.stage else ""
    cause = _CAUSES.get(failure.error or "", "It met an unexpected error.")
    has_output = failure.launched_by == "command" and failure.error != KILLED
    details = "the output of the command" if has_output else "the run in `ems ui`"
    return {
        "text": f"{region}: a {failure.job} run of ems failed on {host}{stage}. {cause} See {details}.",
        "region": region,
        "host": host,
        **asdict(failure),
        "failed_at": failure.failed_at.isoformat(timespec="seconds"),
    }


@dataclass(frozen=True)
class Notifier:
    """Sends failures to the webhook and the command in `[notify]`. By default it has neither."""

    settings: NotifySettings = field(default_factory=NotifySettings)
    region: str = "Region"
    folder: Path = Path()

    @classmethod
    def of(cls, file: ConfigFile) -> "Notifier":
        """Build from whatever can be read of the config, since a broken config must be notified too."""
        values = file.salvage("notify")
        section = values.get("notify")
        settings = NotifySettings()
        given = {"webhook": os.environ.get(WEBHOOK_VARIABLE, "").strip()}
        given |= section if isinstance(section, dict) else {}
        for key in NotifySettings.model_fields.keys() & given.keys():
            try:
                settings = NotifySettings.model_validate(settings.model_dump() | {key: given[key]})
            except ValidationError:
                logging.getLogger(__name__).warning("Warning: notify.%s cannot be used.", key)
        return cls(settings, str(values.get("name", cls.region)), file.path.parent)

    @property
    def is_set(self) -> bool:
        """Whether there is a webhook or a command to notify."""
        return bool(self.settings.webhook or self.settings.command)

    def tell(self, failure: Failure) -> list[str]:
        """Notify, and return a warning for each channel that failed, without its secret URL or command."""
        channels = (
            ("webhook", self.settings.webhook, self._post),
            ("command", self.settings.command, self._run),
        )
        warnings = []
        for name, target, send in channels:
            try:
                fault = send(json.dumps(_message(failure, self.region)).encode()) if target else None
            except (TimeoutError, subprocess.TimeoutExpired):
                fault = f"took over {self.settings.timeout_s:g} s"
            except Exception as error:
                fault = f"failed with {type(error).__name__}"
            if fault:
                warnings.append(f"The notification was not delivered: notify.{name} {fault}.")
        return warnings

    def _post(self, body: bytes) -> str | None:
        import requests

        def post() -> int:
            with requests.post(
                self.settings.webhook,
                body,
                headers={"Content-Type": "application/json"},
                timeout=2 * self.settings.timeout_s,
                allow_redirects=False,
                stream=True,
            ) as response:
                return response.status_code

        # urllib3 would log the URL, which is a secret.
        log = logging.getLogger("urllib3")
        level = log.level
        log.setLevel(logging.CRITICAL)
        try:
            # The library's timeout is for each read, so a server could draw an answer out for ever.
            status = in_background(post).result(self.settings.timeout_s)
        finally:
            log.setLevel(level)
        return None if 200 <= status < 300 else f"answered with status {status}"

    def _run(self, body: bytes) -> str | None:
        with subprocess.Popen(
            self.settings.command,
            cwd=self.folder if self.folder.is_dir() else None,
            stdin=subprocess.PIPE,
            # Its output may quote its arguments.
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        ) as process:
            try:
                process.communicate(body + b"\n", self.settings.timeout_s)
            finally:
                if process.returncode is None:
                    with suppress(ProcessLookupError):
                        os.killpg(process.pid, signal.SIGKILL)
        return f"exited with {process.returncode}" if process.returncode else None
