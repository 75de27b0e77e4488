"""One run of the pipeline over a store: it builds the stages that are out of date, then publishes."""

import gc
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from filelock import FileLock, Timeout

from ems_features.progress import Progress, silent
from pipelines.plan import Plan, declared_stages
from pipelines.stage import Stage, StageRun
from warehouse.store import Build, Store
from warehouse.tables.bookkeeping import TABLE_VERSIONS


class Reporter:
    """Told what a run is doing. This one tells nobody."""

    def waiting(self) -> None:
        """Another run holds the store."""

    @contextmanager
    def computing(self, stage: str) -> Iterator[Callable[[str], Progress]]:
        """Around a stage's work; gives the opener of its progress bars."""
        yield lambda label: silent

    def finished(self, stage: str, outcome: "Outcome") -> None:
        """A stage is up to date."""


@dataclass(frozen=True)
class Outcome:
    """What bringing a stage up to date came to."""

    was_computed: bool
    duration_s: float
    row_counts: dict[str, int]
    content_hashes: dict[str, str]


@dataclass
class Session:
    """A run in progress. Open one with `open_session`."""

    plan: Plan
    store: Store
    reporter: Reporter
    finished_steps: set[str] = field(default_factory=set)

    def bring_up_to_date(self, stage: Stage) -> Outcome:
        started = time.perf_counter()
        versions = self.store.read(TABLE_VERSIONS)
        is_current = self.plan.is_current(stage, versions)
        if not is_current:
            self._compute(stage, self.plan.fingerprint(stage, versions))
            gc.collect()
            versions = self.store.read(TABLE_VERSIONS)
        own = versions[versions["stage"] == stage.name].set_index("table_name")
        outcome = Outcome(
            not is_current,
            time.perf_counter() - started,
            own["row_count"].to_dict(),
            own["content_hash"].to_dict(),
        )
        self.reporter.finished(stage.name, outcome)
        return outcome

    def publish(self) -> None:
        """Publish, without what the config no longer offers, and with what was left out of date marked."""
        versions = self.store.read(TABLE_VERSIONS)
        withdrawn = set(versions["stage"]) - {stage.name for stage in self.plan.stages}
        shared = {table for stage in declared_stages() for table in stage.contributes}
        studies = {stage.name for stage in declared_stages() if stage.is_study}
        self.store.remove_stages(withdrawn - studies, shared=shared)
        self.store.publish(
            stale_stages=self.plan.stale_stages(versions) | withdrawn, keep=self.plan.config.keep_snapshots
        )

    def _compute(self, stage: Stage, fingerprint: str) -> None:
        config = self.plan.config
        with self.reporter.computing(stage.name) as progress:
            run = StageRun(self.store, config.timezone, frozenset(self.plan.inputs(stage)), progress)
            frames = stage.compute(run, stage.settings(config))
            self.store.write(
                Build(
                    stage.name,
                    fingerprint,
                    tables={table: frames[table] for table in stage.writes},
                    contributions={table: frames[table] for table in stage.contributes},
                    notes=[(note.message, note.is_warning) for note in run.notes],
                )
            )


@contextmanager
def open_session(plan: Plan, reporter: Reporter) -> Iterator[Session]:
    """Runs take turns: two at once could publish tables built from different inputs."""
    store = Store(plan.config.store)
    store.create_folder()
    turn = FileLock(store.folder / "run.lock")
    try:
        turn.acquire(blocking=False)
    except Timeout:
        reporter.waiting()
        turn.acquire()
    try:
        store.prepare()
        yield Session(plan, store, reporter)
    finally:
        turn.release()
