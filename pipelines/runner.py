"""Running the pipeline in this process, into the run history that `ems ui` shows."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import dagster as dg

from ems_features.errors import InputError
from pipelines.config import Config
from pipelines.config_errors import suggestion
from pipelines.definitions import PIPELINE_JOB, build_definitions
from pipelines.history import dagster_home
from pipelines.plan import Plan, declared_stages
from pipelines.precompile import compiling_ahead
from pipelines.session import Reporter
from pipelines.stage import Stage
from warehouse.snapshots import LINK_NAME


def run_pipeline(config: Config, select: Sequence[str] = (), reporter: Reporter | None = None) -> Path:
    """Bring the assets (by default all but studies) and what they need up to date, and publish."""
    plan = Plan(config)
    if not plan.stages:
        raise InputError('The config names no input. Add one, such as [calls] with path = "calls.csv".')
    stages = (
        _with_upstream(plan, select) if select else [stage for stage in plan.stages if not stage.is_study]
    )
    for stage in stages:
        # A mistake should be reported now, not after minutes of other work.
        plan.files(stage)
        if stage.check:
            stage.check(config)
    tables = {table.name for stage in stages for table in stage.writes} | set(select)
    definitions = build_definitions(plan, reporter or Reporter())
    job = (
        definitions.resolve_implicit_global_asset_job_def()
        if select
        else definitions.resolve_job_def(PIPELINE_JOB)
    )
    simulates = any(stage.group == "policies" for stage in stages)
    with (
        compiling_ahead() if simulates else nullcontext(),
        dg.DagsterInstance.from_config(str(dagster_home(config.store))) as instance,
    ):
        try:
            job.execute_in_process(
                run_config={"loggers": {"console": {}}},
                instance=instance,
                asset_selection=[dg.AssetKey(name) for name in tables] if select else None,
            )
        except dg.DagsterResourceFunctionError as error:
            raise error.user_exception from None
        except dg.DagsterExecutionInterruptedError:
            raise KeyboardInterrupt from None
    return config.store / LINK_NAME


def _with_upstream(plan: Plan, select: Sequence[str]) -> tuple[Stage, ...]:
    needed = {stage for name in select for stage in _stages_behind(plan, name)}
    for stage in reversed(plan.stages):
        if stage in needed:
            needed.update(plan.writers[table] for table in plan.inputs(stage))
    return tuple(stage for stage in plan.stages if stage in needed)


def _stages_behind(plan: Plan, asset: str) -> list[Stage]:
    offered = {table.name: [stage] for table, stage in plan.writers.items()}
    offered |= {table.name: stages for table, stages in plan.contributors.items()}
    if asset in offered:
        return offered[asset]
    for stage in declared_stages():
        if asset in (table.name for table in stage.writes):
            sections = ", ".join(f"[{section}]" for section in plan.missing_sections(stage))
            raise InputError(f"`{asset}` cannot be built from this config. Add {sections} to it.")
    raise InputError(f"There is no asset `{asset}`. {suggestion(asset, sorted(offered), kind='assets')}")
