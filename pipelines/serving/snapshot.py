"""Choosing the snapshot to serve from: the latest in which a model is consistent with its inputs.

Consistency is judged by the marks that each snapshot was published with, not by today's code and config.
"""

import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import duckdb
import pandas as pd
from duckdb import DuckDBPyConnection

from ems_features.errors import InputError
from pipelines.serving.earlier_layouts import FALLBACK_TABLES, FIRST_SERVED_FORMAT, adapt_layout
from pipelines.serving.versions import VersionedTables
from warehouse import frames, migrations
from warehouse.connection import connect
from warehouse.errors import StoreError, StoreInUseError
from warehouse.schema import Table
from warehouse.snapshots import LINK_NAME, open_published
from warehouse.store import Store


@dataclass(frozen=True)
class Snapshot(Store, VersionedTables):
    """A store that reads through one read-only connection, so that a run meanwhile changes nothing."""

    connection: DuckDBPyConnection
    is_latest: bool = True

    @contextmanager
    def _connection(self) -> Iterator[DuckDBPyConnection]:
        yield self.connection

    @cached_property
    def runs(self) -> pd.DataFrame:
        """Each run's `snapshot` and `published_at`, ending with the run that published this snapshot."""
        return frames.fetch(self.connection, "SELECT snapshot, published_at FROM runs ORDER BY snapshot")

    @property
    def name(self) -> str:
        """The name of the snapshot's file."""
        return str(self.runs["snapshot"].iloc[-1]) if len(self.runs) else LINK_NAME

    def has(self, table: Table) -> bool:
        """Whether the table has been built, even if it has no rows."""
        return not self._version(table).empty

    def content_hash(self, table: Table) -> str | None:
        """A digest of the table's rows, or None if it has not been built."""
        return next(iter(self._version(table)["content_hash"]), None)

    def fault(self, tables: Collection[Table]) -> str | None:
        """Why these tables cannot be used together, as words that follow 'The snapshot'; None if they can."""
        if missing := [
            one.name for one in tables if not (self.has(one) or self.has(FALLBACK_TABLES.get(one, one)))
        ]:
            return f"lacks {', '.join(missing)}, not built yet"
        outdated = [table.name for table in tables if self.is_outdated(table.name)]
        return f"has {', '.join(outdated)} out of date" if outdated else None

    def _version(self, table: Table) -> pd.DataFrame:
        return self.versions[self.versions["table_name"] == table.name]


RequiredTables = Callable[[Snapshot], Collection[Table]]
"""Gives the tables that a caller would read from a snapshot."""


@contextmanager
def open_consistent(store_folder: Path, required: RequiredTables) -> Iterator[Snapshot]:
    """Open the latest snapshot in which the required tables are up to date or held, or raise `InputError`."""
    with ExitStack() as stack:
        try:
            latest = Snapshot(store_folder, stack.enter_context(open_published(store_folder)))
        except StoreError as error:
            raise InputError(str(error)) from None
        if not _is_servable(latest):
            raise InputError(f"{store_folder} is of an earlier release. Run `ems run` to migrate it.")
        fault = latest.fault(required(latest))
        snapshot = _earlier_consistent(latest, required, stack) if fault else latest
        if snapshot is None:
            raise InputError(
                f"What is published in {store_folder} {fault}, and no earlier snapshot will do. "
                "Run `ems run` first."
            )
        try:
            adapt_layout(snapshot.connection, required(snapshot))
            yield snapshot
        except (duckdb.BinderException, duckdb.CatalogException) as error:
            raise InputError(
                f"This release cannot read the model in {store_folder}. Run `ems run` to train it again.\n"
                f"  {str(error).splitlines()[0]}"
            ) from error


def earlier_snapshot_note(snapshot: Snapshot, subject: str) -> list[str]:
    """A note that `subject` comes from an earlier snapshot; empty if this is the latest."""
    if snapshot.is_latest:
        return []
    return [
        f"A run of chosen assets has left {subject} out of date, so this answer is from the earlier snapshot "
        f"{snapshot.name}. `ems run` brings everything up to date."
    ]


def _is_servable(snapshot: Snapshot) -> bool:
    return (migrations.stored_format(snapshot.connection, snapshot.folder) or 0) >= FIRST_SERVED_FORMAT


def _earlier_consistent(latest: Snapshot, required: RequiredTables, stack: ExitStack) -> Snapshot | None:
    """Search only the snapshots in `runs`, since a killed run may have left one that it never published."""
    files = (latest.folder / "snapshots" / name for name in latest.runs["snapshot"].iloc[-2::-1])
    for file in filter(Path.exists, files):
        with ExitStack() as attempt:
            try:
                snapshot = Snapshot(latest.folder, _opened(file, attempt), is_latest=False)
                if _is_servable(snapshot) and not snapshot.fault(required(snapshot)):
                    stack.push(attempt.pop_all())
                    return snapshot
            except StoreError:
                # Damaged, or pruned just now.
                continue
    return None


def _opened(file: Path, stack: ExitStack) -> DuckDBPyConnection:
    try:
        return stack.enter_context(connect(file, read_only=True))
    except StoreInUseError:
        # A client still holds it for writing, which `open_published` knows how to get round.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ems-")))
        (folder / LINK_NAME).symlink_to(file.resolve())
        return stack.enter_context(open_published(folder))
