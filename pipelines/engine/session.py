"""One run of the pipeline over a store: it builds the stages that are out of date, then publishes."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime

import pandas as pd

from ems_features.progress import Progress, silent
from ems_features.workers import Workers
from pipelines.checks.check import CheckContext
from pipelines.checks.gate import Findings, Gate, require_passed
from pipelines.cluster.workers import open_workers
from pipelines.config.schema import Config
from pipelines.config.sections import Job
from pipelines.engine.plan import Plan
from pipelines.engine.publishing import PendingSnapshot
from pipelines.engine.stage import Stage, StageRun
from pipelines.precompile import wait_for_compiler
from pipelines.support.discovery import all_tables
from pipelines.support.memory import release_memory
from pipelines.upkeep.erase import finish_erasing
from warehouse.access import restricted_access
from warehouse.build import Build
from warehouse.schema import Table
from warehouse.store import Store
from warehouse.tables.bookkeeping import TABLE_VERSIONS


class Reporter:
    """Receives a run's progress. This base class ignores it."""

    def waiting(self) -> None:
        """Called when the run must wait for another that holds the store."""

    @contextmanager
    def computing(self, stage: str) -> Iterator[Callable[[str], Progress]]:
        """Wraps a stage's work, and yields a function that opens a progress bar with a label."""
        yield lambda label: silent

    def finished(self, stage: str, outcome: "StageOutcome") -> None:
        """Called when a stage is up to date, whether or not it had to be computed."""


@dataclass(frozen=True)
class StageOutcome:
    """The result of bringing a stage up to date. Counts and hashes are by table name."""

    was_computed: bool
    is_held: bool
    duration_s: float
    row_counts: dict[str, int]
    content_hashes: dict[str, str]


class Session:
    """A run in progress. Open one with `open_session`."""

    def __init__(self, plan: Plan, store: Store, reporter: Reporter, job: Job, workers: Workers) -> None:
        self.plan, self.store, self.job = plan, store, job
        self.started_at = datetime.now(UTC)
        self.finished_steps: set[str] = set()
        self._reporter, self._workers = reporter, workers
        config = plan.config
        self._gate = Gate(
            CheckContext(store, config.checks, config.timezone, self.started_at, plan.source_files)
        )
        self._versions: pd.DataFrame = store.read(TABLE_VERSIONS)
        self._outcomes: dict[Stage, StageOutcome] = {}

    def bring_up_to_date(self, stage: Stage) -> StageOutcome:
        """Compute the stage if it is stale, after its inputs, which a selection may have left out."""
        if stage not in self._outcomes:
            for table in self.plan.inputs(stage):
                self.bring_up_to_date(self.plan.writers[table])
                require_passed(self.findings(self.plan.writers[table].writes))
            self._outcomes[stage] = self._update(stage)
            self._reporter.finished(stage.name, self._outcomes[stage])
        return self._outcomes[stage]

    def findings(self, tables: Iterable[Table]) -> Findings:
        """The results of the checks on these tables, which must be up to date."""
        return self._gate.findings(tables, self._versions)

    def require_passed(self) -> None:
        """Raise for the blocking checks that the stages run so far have failed."""
        require_passed(self.findings(table for stage in self._outcomes for table in stage.writes))

    def has_nothing_to_do(self, stages: Iterable[Stage]) -> bool:
        """Whether these stages are up to date, and a new snapshot would equal the published one."""
        return not any(map(self._needs_computing, stages)) and self._pending_snapshot().is_published()

    def publish(self, run_id: str) -> None:
        """Make a new snapshot. Old ones stay until the caller prunes them, as some may still be served."""
        self._pending_snapshot().publish(run_id, self.job, self.started_at)

    def _pending_snapshot(self) -> PendingSnapshot:
        return PendingSnapshot(
            self.plan, self.store, self._versions, self._gate, holds_models=self.job == "daily"
        )

    def _needs_computing(self, stage: Stage) -> bool:
        is_held = self.job == "daily" and self.plan.can_reuse_model(stage, self._versions)
        return not (is_held or self.plan.is_current(stage, self._versions))

    def _update(self, stage: Stage) -> StageOutcome:
        started = time.perf_counter()
        if self.plan.files(stage):
            self.plan.source_files.copy_in(stage.name)
        if needs_computing := self._needs_computing(stage):
            release_memory()
            self._compute(stage)
            self._versions = self.store.read(TABLE_VERSIONS)
        own = self._versions[self._versions["stage"] == stage.name].set_index("table_name")
        return StageOutcome(
            needs_computing,
            not self.plan.is_current(stage, self._versions),
            time.perf_counter() - started,
            own["row_count"].to_dict(),
            own["content_hash"].to_dict(),
        )

    def _compute(self, stage: Stage) -> None:
        plan, files = self.plan, self.plan.files(stage)
        if stage.is_incremental:
            self.store.open_tables(stage.writes)
        with self._reporter.computing(stage.name) as progress:
            if stage.needs_simulator:
                wait_for_compiler()
            run = StageRun(
                self.store,
                plan.config.timezone,
                frozenset([*plan.inputs(stage), *(stage.writes if stage.is_incremental else ())]),
                progress,
                stage.name,
                plan.recipe(stage),
                files,
                self.started_at,
                self._workers,
            )
            frames = stage.compute(run, stage.settings(plan.config))
            self.store.write(
                Build(
                    stage.name,
                    plan.fingerprint(stage, self._versions),
                    tables={table: frames[table] for table in stage.writes},
                    contributions={table: frames[table] for table in stage.contributes},
                    notes=run.notes,
                    basis=plan.basis(stage, self._versions) if stage.is_model else "",
                )
            )


@contextmanager
def open_session(config: Config, reporter: Reporter, job: Job = "retrain") -> Iterator[Session]:
    """Start a run. Waits for any other run on the store to end, then creates or migrates the store."""
    store = Store(config.store, tables=all_tables())
    with store.exclusive(reporter.waiting):
        store.prepare()
        store.forget_unpublished()
        with (
            restricted_access(config.storage.group, store.folder),
            closing(open_workers(config.dask)) as workers,
        ):
            finish_erasing(config)
            # A plan made before the lock cannot be reused: the files may have changed during the wait.
            plan = Plan(config, may_write=True)
            yield Session(plan, store, reporter, job, workers)
        plan.source_files.digests.save()
