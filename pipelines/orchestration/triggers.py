"""What starts a run automatically: the two schedules, and the sensor that watches the input files."""

import json
import os
import time
from contextlib import suppress
from pathlib import Path

import dagster as dg
import psutil

from ems_features.errors import InputError
from ems_features.ingest.formats.files import files_read
from pipelines.config.schema import Config
from pipelines.engine.plan import Plan
from pipelines.support.digests import value_digest

_TICK_S = 10


def schedules(config: Config) -> list[dg.ScheduleDefinition]:
    """The schedules of `daily` and `retrain`, except any that the config turns off."""
    return [
        dg.ScheduleDefinition(
            name=f"{job}_schedule",
            job_name=job,
            cron_schedule=cron,
            execution_timezone=config.timezone,
            default_status=dg.DefaultScheduleStatus.RUNNING,
        )
        for job, cron in (("daily", config.schedule.daily), ("retrain", config.schedule.retrain))
        if cron
    ]


def file_sensors(config: Config) -> list[dg.SensorDefinition]:
    """The sensor that watches the input files, unless the config turns it off."""

    @dg.sensor(
        job_name="daily", minimum_interval_seconds=_TICK_S, default_status=dg.DefaultSensorStatus.RUNNING
    )
    def new_files(context: dg.SensorEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        """Starts the daily job when input files differ from those published, and are fully written."""
        try:
            reason, cursor = reason_to_wait(Plan(config), json.loads(context.cursor or "{}"), time.time())
        except (InputError, OSError) as error:
            return dg.SkipReason(str(error))
        context.update_cursor(json.dumps(cursor))
        return dg.SkipReason(reason) if reason else dg.RunRequest()

    return [new_files] if config.schedule.watch_files else []


def reason_to_wait(
    plan: Plan, cursor: dict[str, str | float], now_s: float
) -> tuple[str | None, dict[str, str | float]]:
    """Why no run is due (None if one is), and the next cursor.

    Each state of the files starts one run only, even if that run fails.
    """
    inputs = [stage for stage in plan.stages if stage.files]
    paths = [path for stage in inputs for path in _present(plan.source(stage).path, stage.name)]
    state = value_digest([(path, (status := path.stat()).st_size, status.st_ctime_ns) for path in paths])
    if state == cursor.get("handled"):
        return "No file has changed.", cursor
    if state != cursor.get("seen"):
        return "Waiting for the files to settle.", {
            "seen": state,
            "seen_at_s": now_s,
            "has_changed": bool(cursor),
        }
    if now_s - float(cursor["seen_at_s"]) < plan.config.schedule.settle_s:
        return "Waiting for the files to settle.", cursor
    if unfinished := _open_for_writing(paths):
        return f"{unfinished} is still being written.", cursor
    published = {stage: plan.source_files.published(stage.name) for stage in inputs}
    if not any(published.values()) and not cursor.get("has_changed"):
        # Someone who opens the UI on a new region has not asked for a run.
        return "Nothing is published yet; waiting for a first run or a new file.", {"handled": state}
    is_new = any(plan.file_versions(stage) != files for stage, files in published.items())
    return None if is_new else "The files are those already published.", {"handled": state}


def _present(path: Path, source: str) -> list[Path]:
    """The input's files; none if its folder has been emptied."""
    with suppress(InputError):
        return files_read(path, source)
    return []


def _open_for_writing(paths: list[Path]) -> str | None:
    """A file that is still open for writing, as in a stalled upload. Only Linux reports the mode."""
    watched = {os.path.realpath(path) for path in paths}
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            for file in process.open_files():
                if file.path in watched and getattr(file, "mode", "r") != "r":
                    return str(file.path)
    return None
