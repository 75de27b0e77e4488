"""Reading a published model as a stage would, with the settings that it was trained under."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from ems_features.errors import InputError
from ems_features.ingest.kinds import INPUT_KINDS
from ems_features.progress import silent
from models.recommend.answer import Age
from pipelines.config.schema import Config
from pipelines.engine.plan import Plan, declared_stages
from pipelines.engine.stage import StageRun
from pipelines.serving.age import age_of
from pipelines.serving.erased_calls import require_calls
from pipelines.serving.snapshot import RequiredTables, Snapshot, earlier_snapshot_note, open_consistent
from pipelines.serving.trained_config import (
    MODEL_SECTIONS,
    changed_inputs_note,
    changed_settings_note,
    trained_config,
)
from pipelines.stages.shared.service import (
    SERVICE_OPTIONAL_READS,
    SERVICE_READS,
    Service,
    load_service,
    service_settings,
)
from pipelines.support.discovery import all_tables
from warehouse.schema import Table
from warehouse.tables.demand import FORECAST_MODEL
from warehouse.tables.inputs import CALLS
from warehouse.tables.policies import POLICIES, POLICY_RESULTS

POLICY_READS = (*SERVICE_READS, FORECAST_MODEL, POLICIES, POLICY_RESULTS)

_TRAINING_END = "SELECT min(starts_at) FROM evaluation_days WHERE role = 'test'"


@dataclass(frozen=True)
class PublishedModel:
    """A model in an open snapshot. `run` reads its tables as a stage would."""

    snapshot: Snapshot
    run: StageRun
    config: Config
    """The config that the model was built under."""
    notes: list[str]
    """Messages on how the model differs from what a run would build now."""

    def is_reproducible(self, *tables: Table) -> bool:
        """Whether today's code would write just these tables from the inputs that the snapshot has."""
        plan = Plan(self.config)
        return all(plan.is_current(plan.writers[table], self.snapshot.versions) for table in tables)

    def policy_age(self) -> Age:
        """Where the policies' training days end, and when the policies were last up to date."""
        return age_of(self.snapshot, POLICIES, _TRAINING_END, self.config.timezone)

    def warn(self, *more: str) -> None:
        """Issue `notes` and any further messages as Python warnings."""
        for note in (*self.notes, *more):
            warnings.warn(note, stacklevel=4)


def load_published_service(config: Config) -> Service:
    """The simulated service, from the latest snapshot in which its tables are consistent."""
    with open_model(config, SERVICE_READS) as published:
        require_calls(published.run)
        published.warn()
        return load_service(published.run, service_settings(published.config))


def with_optional_reads(tables: Sequence[Table]) -> RequiredTables:
    """Require these tables, and those of the service's optional tables that a snapshot has."""
    return lambda snapshot: [*tables, *filter(snapshot.has, SERVICE_OPTIONAL_READS)]


@contextmanager
def open_model(config: Config, tables: Sequence[Table]) -> Iterator[PublishedModel]:
    """Open the latest snapshot in which these tables are consistent. Raises `InputError` if there is none."""
    _require_configured(Plan(config), tables)
    with open_consistent(config.store, with_optional_reads(tables)) as snapshot:
        trained = trained_config(snapshot.connection, config)
        readable = frozenset([*tables, *filter(snapshot.has, all_tables().values())])
        notes = [
            *earlier_snapshot_note(snapshot, "the model"),
            *changed_settings_note(trained, config, MODEL_SECTIONS),
            *changed_inputs_note(snapshot.connection, trained, config, INPUT_KINDS),
            *_code_note(snapshot, Plan(trained), tables),
        ]
        yield PublishedModel(
            snapshot, StageRun(snapshot, trained.timezone, readable, lambda _: silent), trained, notes
        )


def _require_configured(plan: Plan, tables: Sequence[Table]) -> None:
    if unconfigured := set(tables) - plan.writers.keys():
        writers = [stage for stage in declared_stages() if unconfigured & set(stage.writes)]
        sections = sorted({f"[{section}]" for stage in writers for section in plan.missing_sections(stage)})
        raise InputError(f"The config lacks {', '.join(sections)}. Add what it lacks, and run `ems run`.")


def _code_note(snapshot: Snapshot, plan: Plan, tables: Sequence[Table]) -> list[str]:
    """Under a snapshot's own config, only other code or an erasure can change a fingerprint."""
    versions = snapshot.versions
    if (versions.loc[versions["table_name"] == CALLS.name, "fingerprint"] == "").any():
        return ["Calls have been erased since the model was built. `ems run` builds it from those that stay."]
    stages = plan.with_upstream(plan.writers[table] for table in tables)
    if all(
        stage.files or plan.is_current(stage, versions) or plan.can_reuse_model(stage, versions)
        for stage in stages
    ):
        return []
    return ["The model was built by another version of ems-features. `ems run` builds it with this one."]
