"""The one factory of Dagster definitions, for the UI, `ems run` and the tests alike."""

import logging
from collections.abc import Iterator

import dagster as dg

from pipelines.assets import plan_assets
from pipelines.plan import Plan
from pipelines.session import Reporter, Session, open_session
from pipelines.stage import STUDIES

PIPELINE_JOB = "pipeline"


def build_definitions(plan: Plan, reporter: Reporter | None = None) -> dg.Definitions:
    """With a reporter, it alone speaks on the console; the run's events are stored either way."""

    @dg.resource(description="The store, held for the length of a run.")
    def session(_: dg.InitResourceContext) -> Iterator[Session]:
        with open_session(plan, reporter or Reporter()) as opened:
            yield opened

    pipeline = dg.define_asset_job(
        PIPELINE_JOB,
        selection=dg.AssetSelection.all() - dg.AssetSelection.groups(STUDIES),
        description="Brings every table but the studies up to date, and publishes.",
    )
    return dg.Definitions(
        assets=plan_assets(plan),
        jobs=[pipeline],
        resources={"session": session},
        # A process per asset would spend seconds on imports for each, and could not share the session.
        executor=dg.in_process_executor,
        loggers={"console": _no_console} if reporter else None,
    )


@dg.logger
def _no_console(_: dg.InitLoggerContext) -> logging.Logger:
    logger = logging.Logger("ems")
    logger.addHandler(logging.NullHandler())
    return logger
