"""The one factory of Dagster definitions, for the UI, `ems run` and the tests alike."""

import logging
from collections.abc import Iterator
from contextlib import nullcontext

import dagster as dg

from pipelines.config.sections import Job
from pipelines.engine.plan import Plan
from pipelines.engine.session import Reporter, Session, open_session
from pipelines.notify import Notifier
from pipelines.orchestration.assets import plan_assets
from pipelines.orchestration.failures import failure_sensors, notify_of_failure
from pipelines.orchestration.history import COMMAND_TAGS, close_dead_runs, hold_history
from pipelines.orchestration.pruning import prune_history
from pipelines.orchestration.triggers import file_sensors, schedules
from pipelines.report import REPORT_ASSET
from pipelines.support.memory import frozen_heap

_JOBS: dict[Job, str] = {
    "daily": "Refreshes the features and issues the next forecasts with the models as they stand.",
    "retrain": "Moves the split, trains the models again, and brings all but the studies up to date.",
}


def build_definitions(
    plan: Plan, open_already: Session | None = None, notifier: Notifier | None = None
) -> dg.Definitions:
    """The assets, jobs, schedules and sensors of a plan.

    Given a session that is already open, runs use it and Dagster logs nothing to the console. A run's events
    are stored either way.
    """
    notifier = notifier or Notifier()

    @dg.resource(description="The store, held for the length of a run.")
    def session(context: dg.InitResourceContext) -> Iterator[Session]:
        assert context.run and context.instance
        name = context.run.job_name
        job: Job = next((job for job in _JOBS if job == name), "selection")
        with (
            # A run can outlive the UI that launched it.
            hold_history(plan.config.store),
            nullcontext(open_already)
            if open_already
            else open_session(plan.config, Reporter(), job) as opened,
            frozen_heap(),
        ):
            for run in close_dead_runs(context.instance, but=context.run.run_id):
                # The sensor notifies of the runs that Dagster launched.
                if notifier.is_set and COMMAND_TAGS.items() <= run.tags.items():
                    notify_of_failure(run, context.instance, notifier)
            prune_history(plan.config.store, plan.config.storage.run_history_days)
            yield opened

    studies = [table.name for table, stage in plan.writers.items() if stage.is_study]
    selection = dg.AssetSelection.all() - dg.AssetSelection.assets(REPORT_ASSET, *studies)
    return dg.Definitions(
        assets=plan_assets(plan),
        jobs=[dg.define_asset_job(job, selection, description=text) for job, text in _JOBS.items()],
        schedules=schedules(plan.config),
        sensors=[*file_sensors(plan.config), *failure_sensors(notifier)],
        resources={"session": session},
        # A process per asset would spend seconds on imports for each, and could not share the session.
        executor=dg.in_process_executor,
        loggers={"console": _no_console} if open_already else None,
    )


@dg.logger
def _no_console(_: dg.InitLoggerContext) -> logging.Logger:
    logger = logging.Logger("ems")
    logger.addHandler(logging.NullHandler())
    return logger
