"""What is said of a failed run. An error's text can quote a patient's record, so none of it is sent."""

import socket
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Literal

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
    launched_by: Launcher
    job: str
    error: str | None
    """The name of the error's class, or `KILLED`."""
    stage: str | None = None
    run_id: str | None = None
    failed_at: datetime = field(default_factory=lambda: datetime.now(UTC))


def message(failure: Failure, region: str) -> dict[str, str | None]:
    """Chat services show `text`, and ignore the rest."""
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
