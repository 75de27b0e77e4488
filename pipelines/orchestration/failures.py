"""Notifications of failed runs that Dagster launched. `ems run` sends its own."""

from datetime import UTC, datetime, timedelta

import dagster as dg

from pipelines.notify import KILLED, Failure, Launcher, Notifier
from pipelines.orchestration.history import COMMAND_TAGS, KILLED_MESSAGE

_TOLD = "ems/notified"
_TICK_S = 10
# Whoever first sets a notifier does not want the failures of the past month.
_STILL_NEWS = timedelta(days=1)
_LAUNCHERS: dict[str, Launcher] = {
    **dict.fromkeys(COMMAND_TAGS, "command"),
    "dagster/schedule_name": "schedule",
    "dagster/sensor_name": "sensor",
}


def failure_sensors(notifier: Notifier) -> list[dg.SensorDefinition]:
    """The sensor that notifies of failed runs, if `[notify]` is set.

    Dagster's `run_failure_sensor` would miss a run that failed before the sensor's first tick.
    """

    @dg.sensor(minimum_interval_seconds=_TICK_S, default_status=dg.DefaultSensorStatus.RUNNING)
    def failed_runs(context: dg.SensorEvaluationContext) -> dg.SkipReason:
        """Tells whoever `[notify]` names of each failed run, once."""
        failed = dg.RunsFilter(
            statuses=[dg.DagsterRunStatus.FAILURE], updated_after=datetime.now(UTC) - _STILL_NEWS
        )
        for run in context.instance.get_runs(failed, ascending=True):
            if _TOLD not in run.tags and _launcher(run) != "command":
                # One for each tick, which Dagster gives a minute.
                warnings = notify_of_failure(run, context.instance, notifier)
                for warning in warnings:
                    context.log.warning(warning)
                return dg.SkipReason(" ".join(warnings) or f"Told of the run {run.run_id}.")
        return dg.SkipReason("No run has failed.")

    return [failed_runs] if notifier.is_set else []


def notify_of_failure(run: dg.DagsterRun, instance: dg.DagsterInstance, notifier: Notifier) -> list[str]:
    """Send a failed run's notification. Returns the notifier's warnings, which also go in the run's log."""
    instance.add_run_tags(run.run_id, {_TOLD: "true"})
    warnings = notifier.tell(_failure(run, instance))
    for warning in warnings:
        instance.report_engine_event(warning, run)
    return warnings


def _launcher(run: dg.DagsterRun) -> Launcher:
    return next((launcher for tag, launcher in _LAUNCHERS.items() if tag in run.tags), "ui")


def _failure(run: dg.DagsterRun, instance: dg.DagsterInstance) -> Failure:
    kinds = {dg.DagsterEventType.STEP_FAILURE, dg.DagsterEventType.RUN_FAILURE}
    entries = instance.all_logs(run.run_id, of_type=kinds)
    error = getattr(entries[0].get_dagster_event().event_specific_data, "error", None) if entries else None
    # Dagster wraps our errors in its own.
    while error and error.cause and (error.cls_name or "").startswith("Dagster"):
        error = error.cause
    was_killed = any(entry.get_dagster_event().message == KILLED_MESSAGE for entry in entries)
    name = error.cls_name if error else None
    return Failure(
        _launcher(run),
        run.job_name if run.job_name in ("daily", "retrain") else "selection",
        KILLED if was_killed or name == "ChildProcessCrashException" else name,
        entries[0].step_key if entries else None,
        run.run_id,
        datetime.fromtimestamp(entries[-1].timestamp, UTC) if entries else datetime.now(UTC),
    )
