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
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from ems_features.progress import Progress
from warehouse.schema import Table
from warehouse.store import Store

if TYPE_CHECKING:
    from pipelines.config import Config

Frames: TypeAlias = Mapping[Table, pd.DataFrame]

STUDIES = "studies"
"""The group of the stages that run only when asked for. The first table of each is `study_<its name>`."""


@dataclass(frozen=True)
class Note:
    """A line for the run's summary. It stays until the stage that made it runs again."""

    message: str
    is_warning: bool


@dataclass
class StageRun:
    """A running stage's way to its inputs and to the user."""

    store: Store
    timezone: str
    readable: frozenset[Table]
    progress: Callable[[str], Progress]
    """Opens a progress bar with that label."""
    notes: list[Note] = field(default_factory=list)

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
        """For joins and sums too large for frames. Only declared inputs may be named."""
        return self.store.query(sql, values, only=self.readable)

    def note(self, message: str) -> None:
        self.notes.append(Note(message, is_warning=False))

    def warn(self, message: str) -> None:
        self.notes.append(Note(message, is_warning=True))


@dataclass(frozen=True)
class Stage:
    """A step of the pipeline; `stage` explains the fields."""

    compute: Callable[[StageRun, Any], Frames]
    group: str
    writes: tuple[Table, ...]
    reads: tuple[Table, ...]
    optional_reads: tuple[Table, ...]
    contributes: tuple[Table, ...]
    settings: Callable[["Config"], Any]
    files: Callable[[Any], Sequence[Path]] | None
    check: Callable[["Config"], None] | None

    @property
    def name(self) -> str:
        return self.compute.__name__

    @property
    def is_study(self) -> bool:
        return self.group == STUDIES


def stage(
    *,
    group: str,
    writes: Sequence[Table],
    reads: Sequence[Table] = (),
    optional_reads: Sequence[Table] = (),
    contributes: Sequence[Table] = (),
    settings: Callable[["Config"], Any] = lambda config: (),
    files: Callable[[Any], Sequence[Path]] | None = None,
    check: Callable[["Config"], None] | None = None,
) -> Callable[[Callable[[StageRun, Any], Frames]], Stage]:
    """Declare a stage, named as its function, which returns a frame for each table written or contributed to.

    Args:
        group: The assets' group in the Dagster UI.
        writes: The tables it replaces whole, in one transaction.
        reads: The tables it needs.
        optional_reads: Tables it uses when they are offered; see `StageRun.has`.
        contributes: Tables shared among stages, in which it replaces the rows whose `source` is its name.
        settings: Picks its settings from the config: a `Settings`, a plain value, or a (named) tuple of them.
        files: Lists, from those settings, the user's files that it reads. It may raise `InputError`.
        check: Raises `InputError` for a mistake that can be found before any stage has run.
    """
    return lambda compute: Stage(
        compute,
        group,
        tuple(writes),
        tuple(reads),
        tuple(optional_reads),
        tuple(contributes),
        settings,
        files,
        check,
    )
