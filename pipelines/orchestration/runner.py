"""Running the pipeline in this process, into the run history that `ems ui` shows."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from ems_features.errors import InputError
from pipelines.config.schema import Config, suggestion
from pipelines.config.sections import Job
from pipelines.engine.plan import Plan, declared_stages
from pipelines.engine.session import Reporter, Session, open_session
from pipelines.engine.stage import Stage
from pipelines.notify import Notifier
from pipelines.orchestration.pruning import prune_history
from pipelines.precompile import compiling_ahead
from pipelines.report import REPORT_ASSET
from warehouse.errors import StoreError, is_out_of_room, out_of_room
from warehouse.snapshots import LINK_NAME


def run_pipeline(
    config: Config,
    select: Sequence[str] = (),
    reporter: Reporter | None = None,
    job: Job | None = None,
    notifier: Notifier | None = None,
) -> Path:
    """Bring the assets (by default all but studies) and what they need up to date, and publish.

    The notifier is told of earlier runs that were killed. This run's own failure is raised.
    """
    stages = _checked_stages(Plan(config), select)
    try:
        job = job or ("selection" if select else "retrain")
        with open_session(config, reporter or Reporter(), job) as session:
            if REPORT_ASSET not in select and session.has_nothing_to_do(stages):
                # Dagster would take seconds to record that nothing happened.
                for stage in stages:
                    session.bring_up_to_date(stage)
                prune_history(config.store, config.storage.run_history_days)
            else:
                _execute(session, stages, select, notifier)
    except Exception as error:
        if is_out_of_room(error) and not isinstance(error, StoreError):
            raise out_of_room(config.store) from None
        raise
    return config.store / LINK_NAME


def _checked_stages(plan: Plan, select: Sequence[str]) -> Sequence[Stage]:
    """The stages to run, checked before the lock is taken so that a mistake is reported at once."""
    if not plan.stages:
        raise InputError('The config names no input. Add one, such as [calls] with path = "calls.csv".')
    if select:
        stages = plan.with_upstream(stage for name in select for stage in _stages_behind(plan, name))
    else:
        stages = plan.default_stages
    for stage in stages:
        plan.files(stage)
        if stage.check:
            stage.check(plan.config)
    return stages


def _execute(
    session: Session, stages: Sequence[Stage], select: Sequence[str], notifier: Notifier | None
) -> None:
    import dagster as dg

    from pipelines.orchestration.definitions import build_definitions
    from pipelines.orchestration.history import COMMAND_TAGS, open_history

    definitions = build_definitions(session.plan, session, notifier)
    job = (
        definitions.resolve_implicit_global_asset_job_def()
        if select
        else definitions.resolve_job_def(session.job)
    )
    tables = {table.name for stage in stages for table in stage.writes} | set(select)
    simulates = any(stage.needs_simulator for stage in stages)
    with compiling_ahead() if simulates else nullcontext(), open_history(session.store.folder) as instance:
        try:
            job.execute_in_process(
                run_config={"loggers": {"console": {}}},
                instance=instance,
                asset_selection=[dg.AssetKey(name) for name in tables] if select else None,
                tags=COMMAND_TAGS,
            )
        except dg.DagsterExecutionInterruptedError:
            raise KeyboardInterrupt from None
        except dg.DagsterError:
            # Dagster stops at a failed check without saying what it found.
            session.require_passed()
            raise


def _stages_behind(plan: Plan, asset: str) -> list[Stage]:
    offered = {table.name: [stage] for table, stage in plan.writers.items()}
    offered |= {table.name: stages for table, stages in plan.contributors.items()}
    offered[REPORT_ASSET] = plan.default_stages
    if asset in offered:
        return offered[asset]
    for stage in declared_stages():
        if asset in (table.name for table in stage.writes):
            sections = ", ".join(f"[{section}]" for section in plan.missing_sections(stage))
            remedy = f"Add {sections} to it." if sections else "Its settings leave that table out."
            raise InputError(f"`{asset}` cannot be built from this config. {remedy}")
    raise InputError(f"There is no asset `{asset}`. {suggestion(asset, sorted(offered), kind='assets')}")
