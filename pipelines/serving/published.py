"""Reading what a run has published, once it is known to agree with the config."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import pandas as pd
from duckdb import DuckDBPyConnection

from ems_features.errors import InputError
from ems_features.progress import silent
from pipelines.config import Config
from pipelines.plan import Plan, declared_stages
from pipelines.stage import Stage, StageRun
from pipelines.stage_support.service import SERVICE_READS, Service, load_service, service_settings
from warehouse.errors import StoreError
from warehouse.migrations import current_format
from warehouse.schema import Table
from warehouse.snapshots import open_published
from warehouse.store import Store
from warehouse.tables.bookkeeping import TABLE_VERSIONS


@dataclass(frozen=True)
class _Snapshot(Store):
    """A store that reads through one read-only connection, so that a run meanwhile changes nothing."""

    connection: DuckDBPyConnection

    @contextmanager
    def _connection(self) -> Iterator[DuckDBPyConnection]:
        yield self.connection


def load_published_service(config: Config) -> Service:
    """The simulated service, as the last run published it."""
    with published_run(config, SERVICE_READS) as run:
        return load_service(run, service_settings(config))


@contextmanager
def published_run(config: Config, tables: Sequence[Table], *, allows_held: bool = True) -> Iterator[StageRun]:
    """A way to read those tables and all they were built from, as a stage would, in the latest snapshot."""
    plan = Plan(config)
    stages = _stages_behind(plan, tables)
    with ExitStack() as stack:
        try:
            store = _Snapshot(config.store, stack.enter_context(open_published(config.store)))
        except StoreError as error:
            raise InputError(str(error)) from None
        if store.query("FROM store_format")["version"].item() < current_format():
            raise InputError(f"{config.store} is of an earlier release. Run `ems run` to migrate it.")
        versions = store.read(TABLE_VERSIONS)
        _check_versions(plan, stages, versions)
        held = set(versions.loc[versions["is_held"], "table_name"])
        if not allows_held and held & {table.name for table in tables}:
            raise InputError(
                f"The daily job has loaded new data into {config.store} since its policies were simulated, "
                "so a comparison with them would be unfair. Run `ems run` first."
            )
        readable = frozenset(table for stage in stages for table in stage.writes)
        yield StageRun(store, config.timezone, readable, lambda label: silent)


def _stages_behind(plan: Plan, tables: Sequence[Table]) -> list[Stage]:
    unoffered = set(tables) - plan.writers.keys()
    if unoffered:
        writers = [stage for stage in declared_stages() if unoffered & set(stage.writes)]
        sections = sorted({f"[{section}]" for stage in writers for section in plan.missing_sections(stage)})
        raise InputError(f"The config lacks {', '.join(sections)}. Add what it lacks, and run `ems run`.")
    return plan.with_upstream(plan.writers[table] for table in tables)


def _check_versions(plan: Plan, stages: list[Stage], versions: pd.DataFrame) -> None:
    store, built = plan.config.store, set(versions["stage"])
    if missing := [stage for stage in stages if stage.name not in built]:
        raise InputError(f"What is published in {store} lacks {_names(missing)}. Run `ems run` first.")
    held = set(versions.loc[versions["is_held"], "stage"])
    standing = [stage for stage in stages if stage.name in held and plan.may_stand(stage, versions)]
    changed = [stage for stage in stages if not (stage in standing or _is_current(plan, stage, versions))]
    if outdated := [stage for stage in changed if not stage.files]:
        raise InputError(
            f"What is published in {store} was built with other rules, settings, inputs or code than the "
            f"config now has: {_names(outdated)}. Run `ems run` with this config and the same overrides, "
            "or pass the overrides that the last run had."
        )
    # Raw files grow, and may be out of reach; what was built from them still hangs together.
    if changed:
        warnings.warn(
            f"The files or settings of {_names(changed)} have changed or cannot be read. The published "
            "data is used as it is; `ems run` brings it up to date.",
            stacklevel=2,
        )


def _is_current(plan: Plan, stage: Stage, versions: pd.DataFrame) -> bool:
    try:
        return plan.is_current(stage, versions)
    except InputError:
        return False


def _names(stages: list[Stage]) -> str:
    return ", ".join(stage.name for stage in stages)
