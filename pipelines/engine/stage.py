"""How a stage is declared, and what it is handed when it runs.

    @stage(group="roads", reads=[ROADS], writes=[ROAD_SEGMENTS], settings=lambda config: config.travel)
    def road_segments(run: StageRun, settings: TravelSettings) -> Frames:
        return {ROAD_SEGMENTS: build_segments(run.read(ROADS))}

Each table written becomes a Dagster asset of the same name. A stage is offered when its settings are not None
and all its `reads` are offered, and it runs when its settings, files, inputs or code have changed. So it must
take what it needs through `settings` and `run` alone.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from ems_features.progress import Progress
from ems_features.settings import Settings
from ems_features.workers import Workers
from warehouse.build import Patch
from warehouse.schema import STUDY_PREFIX, Table
from warehouse.store import Store
from warehouse.tables.bookkeeping import TABLE_VERSIONS

if TYPE_CHECKING:
    from ems_features.ingest.settings import SourceSettings
    from pipelines.archive.source_files import SourceFile
    from pipelines.config.schema import Config

Frames: TypeAlias = Mapping[Table, pd.DataFrame | Patch]


@dataclass
class StageRun:
    """What a running stage is given: its inputs, and ways to report to the user."""

    store: Store
    timezone: str
    readable: frozenset[Table]
    progress: Callable[[str], Progress]
    """Opens a progress bar with that label."""
    stage: str = ""
    recipe: str = ""
    """A digest of the stage's code and settings. An incremental stage's work holds under one recipe alone."""
    files: Sequence["SourceFile"] = ()
    """The user's files, in order: of two that disagree, the later one is right."""
    started_at: datetime = field(default_factory=lambda: datetime.now(UTC))
    """When the whole run began."""
    workers: Workers = field(default_factory=Workers)
    notes: list[tuple[str, bool]] = field(default_factory=list)
    """The lines for the run's summary, each with whether it is a warning."""

    @property
    def cache(self) -> Path:
        """A folder for this stage alone, which lasts between runs. A user may delete it."""
        folder = self.store.folder / "cache" / self.stage
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    @property
    def paths(self) -> dict[str, Path]:
        """Where each of `files` is, by name."""
        return {file.name: file.path for file in self.files}

    def has(self, table: Table) -> bool:
        """Whether an optional input is on offer."""
        return table in self.readable

    def read(
        self,
        table: Table,
        columns: Sequence[str] | None = None,
        *,
        where: str = "",
        values: Sequence[Any] = (),
    ) -> pd.DataFrame:
        """Rows in the order written; a GeoDataFrame if geometry is among them. `values` fill each `?`."""
        if not self.has(table):
            raise LookupError(f"The stage does not declare that it reads {table.name}")
        return self.store.read(table, columns, where=where, values=values)

    def query(self, sql: str, values: Sequence[Any] = ()) -> pd.DataFrame:
        """Run SQL, for joins and sums too large for frames. It may name only the declared inputs."""
        return self.store.query(sql, values, only=self.readable)

    def content_hash(self, table: Table) -> str:
        """A digest of an input's rows."""
        found = self.store.read(TABLE_VERSIONS, ["content_hash"], where="table_name = ?", values=[table.name])
        return str(found["content_hash"].item())

    def save(self, changes: Frames) -> None:
        """Commit part of an incremental stage's work, to free memory and so that a killed run resumes."""
        self.store.write_part(self.stage, changes)

    def note(self, *messages: str) -> None:
        """Add lines to the run's summary. They stay there until the stage runs again."""
        self.notes += [(message, False) for message in messages]

    def warn(self, message: str) -> None:
        """Like `note`, for something that casts doubt on a result."""
        self.notes.append((message, True))


@dataclass(frozen=True)
class Stage:
    """A step of the pipeline; `stage` and `study` explain the fields."""

    compute: Callable[[StageRun, Any], Frames]
    group: str
    writes: tuple[Table, ...]
    reads: tuple[Table, ...]
    optional_reads: tuple[Table, ...]
    settings: Callable[["Config"], Any]
    contributes: tuple[Table, ...] = ()
    files: Callable[[Any], "SourceSettings"] | None = None
    check: Callable[["Config"], None] | None = None
    is_model: bool = False
    is_incremental: bool = False
    needs_simulator: bool = False
    is_study: bool = False
    settings_class: type[Settings] | None = None

    def __post_init__(self) -> None:
        main = STUDY_PREFIX + self.name
        if self.is_study and not (
            self.writes[0].name == main
            and all(table.name.startswith(f"{main}_") for table in self.writes[1:])
        ):
            raise ValueError(f"The study {self.name} must name its first table {main}, and others {main}_*.")
        for table in self.writes:
            if table.name.startswith(STUDY_PREFIX) and not self.is_study:
                raise ValueError(f"Only a study may write {table.name}. Use @study, or rename the table.")
            self.column_sources(table)

    @property
    def name(self) -> str:
        """The name of its function."""
        return self.compute.__name__

    def column_sources(self, table: Table) -> dict[str, list[tuple[str, str]]]:
        """The lineage of a table that it writes: each column's sources, as (table, column) pairs.

        Raises `ValueError` for a source that is not a column of the stage's inputs, optional ones included.
        """
        known: dict[str, list[tuple[str, str]]] = {}
        for read in (*self.reads, *self.optional_reads):
            known[f"{read.name}.*"] = [(read.name, name) for name in read.column_names]
            known |= {f"{read.name}.{name}": [(read.name, name)] for name in read.column_names}
        lineage = {}
        for column in table.columns:
            sources = table.sources if column.sources is None else column.sources
            if unknown := sorted(set(sources) - known.keys()):
                raise ValueError(
                    f"The sources of {table.name}.{column.name} must be a list of columns that the stage "
                    f'{self.name} reads, each as "table.column". These are not: {unknown}'
                )
            lineage[column.name] = sorted({pair for source in sources for pair in known[source]})
        return lineage


def stage(
    *,
    group: str,
    writes: Sequence[Table],
    reads: Sequence[Table] = (),
    optional_reads: Sequence[Table] = (),
    contributes: Sequence[Table] = (),
    settings: Callable[["Config"], Any] = lambda config: (),
    files: Callable[[Any], "SourceSettings"] | None = None,
    check: Callable[["Config"], None] | None = None,
    is_model: bool = False,
    is_incremental: bool = False,
    needs_simulator: bool = False,
) -> Callable[[Callable[[StageRun, Any], Frames]], Stage]:
    """Declare a stage, named as its function, which returns a frame for each table written or contributed to.

    Args:
        group: The assets' group in the Dagster UI and the data dictionary. It affects nothing else.
        writes: The tables it writes, in one transaction.
        reads: The tables it needs.
        optional_reads: Tables it uses when they are offered; see `StageRun.has`.
        contributes: Tables shared among stages, in which it replaces the rows whose `source` is its name.
        settings: Picks its settings from the config: a `Settings`, a plain value, or a (named) tuple of them.
        files: Picks, from those settings, the input whose files it reads.
        check: Raises `InputError` for a mistake that can be found before any stage has run.
        is_model: The daily job leaves its tables as they stand when only calls and fixes have changed.
        is_incremental: It may read its own tables, empty at first, `save` as it goes, and return a `Patch`.
        needs_simulator: It runs the compiled simulator. A first run then compiles that in a second process
            while earlier stages work, and this stage waits for it.
    """
    return lambda compute: Stage(
        compute,
        group,
        tuple(writes),
        tuple(reads),
        tuple(optional_reads),
        settings,
        tuple(contributes),
        files,
        check,
        is_model,
        is_incremental,
        needs_simulator,
    )


def study(
    *,
    writes: Sequence[Table],
    reads: Sequence[Table] = (),
    optional_reads: Sequence[Table] = (),
    settings_class: type[Settings] | None = None,
    settings: Callable[["Config"], Any] | None = None,
    check: Callable[["Config"], None] | None = None,
    needs_simulator: bool = False,
) -> Callable[[Callable[[StageRun, Any], Frames]], Stage]:
    """Declare a study: a stage that runs only when asked for, as by `ems study NAME`. See `stage` too.

    Args:
        writes: Its tables. The first is named `study_NAME`, and any others `study_NAME_*`.
        settings_class: The keys of `[studies.NAME]` in the config, each with a default.
        settings: Picks what the function is given, by default that section: `config.studies.of(NAME)`.
    """

    def declare(compute: Callable[[StageRun, Any], Frames]) -> Stage:
        def own_section(config: "Config") -> Any:
            return config.studies.of(compute.__name__) or ()

        return Stage(
            compute,
            group="studies",
            writes=tuple(writes),
            reads=tuple(reads),
            optional_reads=tuple(optional_reads),
            settings=settings or own_section,
            check=check,
            needs_simulator=needs_simulator,
            is_study=True,
            settings_class=settings_class,
        )

    return declare
