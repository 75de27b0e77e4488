"""The working database, which only the pipeline opens.

Any open client locks a DuckDB writer out, so each read and write opens the file briefly under a lock, and
users get a published snapshot instead.
"""

import shutil
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import duckdb
import pandas as pd
from duckdb import DuckDBPyConnection
from filelock import FileLock, Timeout

from warehouse import access, frames, leftovers, migrations, snapshots
from warehouse.build import (
    Build,
    Patch,
    keep_only_history,
    open_tables,
    remove_stages,
    write_build,
    write_part,
)
from warehouse.connection import attached, connect, remove_database, rewrite
from warehouse.errors import StoreError, is_out_of_room, out_of_room
from warehouse.publication import Publication, forget_unpublished, record_publication
from warehouse.relations_read import relations_read
from warehouse.schema import Table, literal
from warehouse.tables import declared_tables


@dataclass(frozen=True)
class Store:
    """A folder with the working database, its snapshots and the link to the latest."""

    folder: Path
    tables: Mapping[str, Table] = field(default_factory=declared_tables, kw_only=True, compare=False)
    """The pipeline's tables, by name. Any other is taken for a user's own, which `prepare` may drop. A caller
    that prepares or writes the store must therefore include those declared outside `warehouse.tables`."""

    @property
    def working_file(self) -> Path:
        """The database that runs write to."""
        return self.folder / "working.duckdb"

    def prepare(self) -> None:
        """Create or migrate the store."""
        with self._lock(), self._reporting_lack_of_room():
            if not self.working_file.exists():
                self._create_working_file()
            # Read-only, since opening to write would alter the file of a newer release.
            with attached(self._engine, self.working_file, read_only=True) as connection:
                stored_format = migrations.stored_format(connection, self.working_file)
            if stored_format == migrations.current_format():
                return
            if stored_format and stored_format < leftovers.FIRST_CLEAN_FORMAT:
                # Before the format is raised, so that a run that is killed here leaves it to the next.
                leftovers.clear_files(self.folder)
                self._rewrite_due.touch()
                rewrite(self.working_file, leftovers.clear_rows)
        with self._transaction() as connection:
            migrations.bring_up_to_date(connection, self.working_file)

    def create_folder(self) -> None:
        """Create the folder, closed to other users. Raises `StoreError` if it cannot be written."""
        try:
            access.create_closed(self.folder)
            (self.folder / "working.lock").touch(mode=0o600)
        except OSError as error:
            raise StoreError(
                f"Cannot write to the store {self.folder}: {error.strerror}. "
                "Choose another folder with --set store=FOLDER."
            ) from None

    @contextmanager
    def exclusive(self, on_waiting: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Hold the run lock. Two runs at once could publish tables that were built from different inputs."""
        self.create_folder()
        lock = FileLock(self.folder / "run.lock", mode=0o600)
        try:
            held = lock.acquire(blocking=False)
        except Timeout:
            on_waiting()
            held = lock.acquire()
        with held:
            yield

    def read(
        self,
        table: Table,
        columns: Sequence[str] | None = None,
        *,
        where: str = "",
        values: Sequence[Any] = (),
    ) -> pd.DataFrame:
        """Rows in the order written; a GeoDataFrame if geometry is among them. `values` fill each `?`."""
        with self._connection() as connection:
            return frames.select(connection, table, columns, where=where, values=values)

    def query(
        self, sql: str, values: Sequence[Any] = (), *, only: Collection[Table] | None = None
    ) -> pd.DataFrame:
        """A query's result; with `only`, it may read from no other declared table."""
        with self._connection() as connection:
            named = set() if only is None else relations_read(connection, sql) & self.tables.keys()
            if undeclared := named - {table.name for table in only or ()}:
                raise LookupError(f"The stage does not declare that it reads {sorted(undeclared)}")
            return frames.fetch(connection, sql, values)

    def write(self, build: Build) -> None:
        """Store all of a build, or on any failure none of it."""
        with self._transaction() as connection:
            write_build(connection, build)

    def write_part(self, stage: str, changes: Mapping[Table, pd.DataFrame | Patch]) -> None:
        """Commit part of a stage's work. The stage stays stale until its build is written."""
        with self._transaction() as connection:
            write_part(connection, stage, changes)

    def open_tables(self, tables: Collection[Table]) -> None:
        """Create an incremental stage's tables, unless they exist with the declared layout."""
        with self._transaction() as connection:
            open_tables(connection, tables)

    def remove_stages(self, stages: Collection[str], *, shared: Collection[Table]) -> None:
        """Delete the rows that those stages wrote, except history."""
        with self._transaction() as connection:
            remove_stages(connection, stages, shared, self.tables.values())

    def forget_unpublished(self) -> None:
        """Delete the history that failed runs wrote after the published snapshot."""
        with self._transaction() as connection:
            forget_unpublished(connection, snapshots.published_name(self.folder), self.tables.values())

    def read_published(self, table: Table, columns: Sequence[str]) -> pd.DataFrame | None:
        """The rows that users now see, if there is such a table."""
        if not (self.folder / snapshots.LINK_NAME).exists():
            return None
        with snapshots.open_published(self.folder) as connection:
            is_there = table.name in migrations.existing_tables(connection)
            return frames.select(connection, table, columns) if is_there else None

    def publish(self, publication: Publication | None = None) -> Path:
        """Make the working database the one that users see, and return the link to it."""
        name = snapshots.next_name(self.folder)
        with self._transaction() as connection:
            record_publication(connection, publication or Publication(), name, self.tables.values())
        with self._lock(), self._reporting_lack_of_room():
            if self._rewrite_due.exists():
                rewrite(self.working_file)
                self._rewrite_due.unlink()
            with attached(self._engine, self.working_file) as connection:
                connection.execute("CHECKPOINT")
            return snapshots.publish(self.working_file, self.folder, name)

    def _create_working_file(self) -> None:
        """Create the file under another name first, since one with half a header would never open again."""
        fresh = self.working_file.with_suffix(".new")
        remove_database(fresh)
        remove_database(self.working_file)  # only its log can be left
        if (link := self.folder / snapshots.LINK_NAME).exists():
            # The history in what is published could not be rebuilt.
            shutil.copyfile(link, fresh)
        with attached(self._engine, fresh) as connection:
            if migrations.stored_format(connection, link):
                keep_only_history(connection, self.tables.values())
        fresh.rename(self.working_file)

    @cached_property
    def _engine(self) -> DuckDBPyConnection:
        engine = connect()
        engine.execute(f"SET temp_directory = {literal(f'{self.working_file}.tmp')}")
        return engine

    @property
    def _rewrite_due(self) -> Path:
        """A marker of a migrated store, which is rewritten after its next run to purge the replaced rows."""
        return self.folder / "working.migrated"

    @contextmanager
    def _lock(self) -> Iterator[None]:
        self.create_folder()
        with access.private_files(), FileLock(self.folder / "working.lock", mode=0o600):
            yield

    @contextmanager
    def _reporting_lack_of_room(self) -> Iterator[None]:
        try:
            yield
        except (duckdb.Error, StoreError) as error:
            if is_out_of_room(error):
                raise out_of_room(self.folder) from None
            raise

    @contextmanager
    def _connection(self) -> Iterator[DuckDBPyConnection]:
        with (
            self._lock(),
            self._reporting_lack_of_room(),
            attached(self._engine, self.working_file) as connection,
        ):
            yield connection

    @contextmanager
    def _transaction(self) -> Iterator[DuckDBPyConnection]:
        # On an error the connection closes uncommitted, which rolls back.
        with self._connection() as connection:
            connection.begin()
            yield connection
            connection.commit()
