"""Dagster assets made from stages: one asset per table, named as the table."""

from collections.abc import Iterator, Sequence
from typing import Any

import dagster as dg

from pipelines.checks.gate import checks_of, require_passed
from pipelines.checks.time_zone_rules import differing_rules
from pipelines.engine.plan import Plan, code_version
from pipelines.engine.session import Session
from pipelines.engine.stage import Stage
from pipelines.orchestration.day_partitions import days_spec, report_days
from pipelines.orchestration.history import COMMAND_TAGS
from pipelines.report import REPORT_ASSET, REPORT_FILE
from pipelines.serving.retention import prune_unserved
from warehouse.schema import Table, identifier
from warehouse.snapshots import open_published
from warehouse.store import Store
from warehouse.tables.demand import FORECAST_SCORES
from warehouse.tables.matching import MATCHED_DAYS, MATCHED_FIXES
from warehouse.tables.policies import POLICY_RESULTS
from warehouse.tables.roads import ROAD_PRIORITY_SCORES

# Each query gives labels and numbers. Keep the labels few, since the UI draws a plot for each.
_HEADLINE_QUERIES = {
    FORECAST_SCORES: "SELECT 'poisson_deviance, ' || model, poisson_deviance FROM forecast_scores",
    ROAD_PRIORITY_SCORES: "SELECT 'rar, ' || model, rar FROM road_priority_scores WHERE area = 'all'",
    POLICY_RESULTS: """
        SELECT format('mean_response_s, {}, {} units', policy, fleet_size), mean_response_s
        FROM policy_results QUALIFY fleet_size = min(fleet_size) OVER ()""",
    MATCHED_FIXES: "SELECT 'matched_share', avg((unmatched_reason IS NULL)::INTEGER) FROM matched_fixes",
}


# The report reads many more; these are the ends of the lineage's branches.
_REPORTED = (
    "policy_results",
    "policy_comparisons",
    "pooled_comparisons",
    "simulation_fit",
    "simulation_gaps",
    "forecast_scores",
    "road_priorities",
    "ingest_counts",
)


def plan_assets(plan: Plan) -> list[dg.AssetsDefinition | dg.AssetSpec]:
    """The assets of the plan's input files, tables, days of GPS and report."""
    return [
        *(_source_files(plan, stage) for stage in plan.stages if stage.files),
        *(_stage_assets(plan, stage) for stage in plan.stages),
        *(_shared_asset(table, stages) for table, stages in plan.contributors.items()),
        *(days_spec(stage.group) for stage in plan.stages if MATCHED_DAYS in stage.writes),
        _report_asset(plan),
    ]


def _files_key(stage: Stage) -> str:
    return f"{stage.name}_files"


def _source_files(plan: Plan, stage: Stage) -> dg.AssetSpec:
    return dg.AssetSpec(
        _files_key(stage),
        description=f"Your raw {stage.name} files, as `[{stage.name}]` in the config names them.",
        group_name="files",
        kinds={"file"},
        metadata={"path": dg.MetadataValue.path(str(plan.source(stage).path))},
    )


def _table_spec(table: Table, *, group: str, deps: list[str], version: str | None = None) -> dg.AssetSpec:
    columns = [
        dg.TableColumn(
            column.name, column.type, column.description, dg.TableColumnConstraints(nullable=column.nullable)
        )
        for column in table.columns
    ]
    return dg.AssetSpec(
        table.name,
        description=table.description,
        group_name=group,
        deps=deps,
        code_version=version,
        kinds={"duckdb"},
        metadata={"dagster/column_schema": dg.TableSchema(columns), "dagster/table_name": table.name},
    )


def _column_lineage(plan: Plan, table: Table) -> dict[str, dg.TableColumnLineage]:
    offered = {other.name for other in plan.writers}
    sources = {
        column: [dg.TableColumnDep(dg.AssetKey(name), source) for name, source in pairs if name in offered]
        for column, pairs in plan.writers[table].column_sources(table).items()
    }
    return {"dagster/column_lineage": dg.TableColumnLineage(sources)} if any(sources.values()) else {}


def _stage_assets(plan: Plan, stage: Stage) -> dg.AssetsDefinition:
    deps = [table.name for table in plan.inputs(stage)] + ([_files_key(stage)] if stage.files else [])
    specs = [
        _table_spec(table, group=stage.group, deps=deps, version=code_version(stage))
        for table in stage.writes
    ]

    @dg.multi_asset(
        name=stage.name,
        specs=specs,
        check_specs=_check_specs(stage.writes),
        required_resource_keys={"session"},
    )
    def build(context: dg.AssetExecutionContext) -> Iterator[dg.MaterializeResult[Any]]:
        session: Session = context.resources.session
        outcome = session.bring_up_to_date(stage)
        for table in stage.writes:
            yield dg.MaterializeResult(
                asset_key=table.name,
                data_version=dg.DataVersion(outcome.content_hashes[table.name]),
                metadata={
                    "dagster/row_count": outcome.row_counts[table.name],
                    "recomputed": outcome.was_computed,
                    "held": outcome.is_held,
                    **_column_lineage(plan, table),
                    **_headline_scores(session.store, table),
                },
                check_results=_check_results(session, table),
            )
        if MATCHED_DAYS in stage.writes:
            report_days(context.instance, session.store)
        _publish_if_last(context, stage.name, stage.writes)

    return build


def _check_specs(tables: Sequence[Table]) -> list[dg.AssetCheckSpec]:
    return [
        dg.AssetCheckSpec(
            check.name, asset=table.name, description=check.description, blocking=check.is_blocking
        )
        for table in tables
        for check in checks_of(table)
    ]


def _check_results(session: Session, table: Table) -> list[dg.AssetCheckResult]:
    return [
        dg.AssetCheckResult(
            asset_key=table.name,
            check_name=check.name,
            passed=finding.passed,
            description=finding.message,
            severity=dg.AssetCheckSeverity.ERROR if check.is_blocking else dg.AssetCheckSeverity.WARN,
        )
        for check, finding in session.findings([table]).items()
    ]


def _shared_asset(table: Table, stages: list[Stage]) -> dg.AssetsDefinition:
    """An asset that only reports a shared table. The stages write its rows with their own tables."""
    spec = _table_spec(table, group=stages[0].group, deps=[stage.writes[0].name for stage in stages])

    @dg.multi_asset(
        name=table.name, specs=[spec], check_specs=_check_specs([table]), required_resource_keys={"session"}
    )
    def report(context: dg.AssetExecutionContext) -> Iterator[dg.MaterializeResult[Any]]:
        session: Session = context.resources.session
        for stage in stages:
            session.bring_up_to_date(stage)
        counted = session.store.query(
            f"SELECT count(*) AS n FROM {identifier(table.name)} WHERE list_contains(?, source)",
            [[stage.name for stage in stages]],
        )
        yield dg.MaterializeResult(
            asset_key=table.name,
            metadata={"dagster/row_count": int(counted["n"].item())},
            check_results=_check_results(session, table),
        )
        _publish_if_last(context, table.name, [table])

    return report


def _report_asset(plan: Plan) -> dg.AssetsDefinition:
    offered = {table.name for table in (*plan.writers, *plan.contributors)}

    @dg.asset(
        name=REPORT_ASSET,
        description=f"The published results as one offline web page: {REPORT_FILE} in the store.",
        group_name=REPORT_ASSET,
        deps=[name for name in _REPORTED if name in offered],
        kinds={"html"},
        required_resource_keys={"session"},
        # It reads what the run publishes, so it goes after every other step.
        op_tags={"dagster/priority": -1},
    )
    def report(context: dg.AssetExecutionContext) -> dg.MaterializeResult[Any]:
        from pipelines.report.document import write_report

        session: Session = context.resources.session
        stages = session.plan.default_stages
        for stage in stages:
            session.bring_up_to_date(stage)
        if not _publish_if_last(context, REPORT_ASSET, [table for stage in stages for table in stage.writes]):
            raise dg.Failure("Another step failed, so nothing was published and the report is as it was.")
        path = session.store.folder / REPORT_FILE
        write_report(session.store.folder, path)
        return dg.MaterializeResult(metadata={"path": dg.MetadataValue.path(path)})

    return report


def _publish_if_last(context: dg.AssetExecutionContext, step: str, tables: Sequence[Table]) -> bool:
    """Publish if this is the run's last step and all have succeeded. Returns whether it did."""
    session: Session = context.resources.session
    require_passed(session.findings(tables))
    session.finished_steps.add(step)
    steps = context.run.step_keys_to_execute or [node.name for node in context.job_def.nodes]
    if is_last := session.finished_steps.issuperset(steps):
        session.publish(context.run.run_id)
        prune_unserved(session.plan)
        # The command says this in its summary.
        if not COMMAND_TAGS.items() <= context.run.tags.items():
            with open_published(session.store.folder) as published:
                if warning := differing_rules(published, session.plan.config.timezone):
                    context.log.warning(warning)
    return is_last


def _headline_scores(store: Store, table: Table) -> dict[str, float]:
    """A table's main figures by label, which the Dagster UI plots over time."""
    if table not in _HEADLINE_QUERIES:
        return {}
    scores = store.query(_HEADLINE_QUERIES[table]).dropna()
    return {label: float(value) for label, value in scores.itertuples(index=False)}
