"""The working database, which only the pipeline opens.

Any open client locks a DuckDB writer out, so each read and write opens the file briefly under a lock, and
users get a published snapshot instead.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from duckdb import DuckDBPyConnection
from filelock import FileLock

from warehouse import frames, migrations, snapshots
from warehouse.connection import attached, connect
from warehouse.errors import StoreError
from warehouse.schema import Table, identifier, literal
from warehouse.tables import declared_tables, standing_tables
from warehouse.tables.bookkeeping import STAGE_NOTES, TABLE_VERSIONS


@dataclass(frozen=True)
class Build:
    """All that one run of a stage leaves in the store."""

    stage: str
    fingerprint: str
    tables: Mapping[Table, pd.DataFrame]
    """Replaced whole."""
    contributions: Mapping[Table, pd.DataFrame]
    """Replace the rows whose `source` is the stage."""
    notes: Sequence[tuple[str, bool]] = ()
    """Messages, each with whether it is a warning."""


@dataclass(frozen=True)
class Store:
    """A folder with the working database, its snapshots and the link to the latest."""

    folder: Path

    @property
    def working_file(self) -> Path:
        return self.folder / "working.duckdb"

    def prepare(self) -> None:
        """Create or migrate the store."""
        with self._transaction() as connection:
            migrations.bring_up_to_date(connection, self.working_file)

    def create_folder(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            (self.folder / "working.lock").touch()
        except OSError as error:
            raise StoreError(
                f"Cannot write to the store {self.folder}: {error.strerror}. "
                "Choose another folder with --set store=FOLDER."
            ) from None

    def read(
        self,
        table: Table,
        columns: Sequence[str] | None = None,
        *,
        where: str = "",
        values: Sequence[Any] = (),
    ) -> pd.DataFrame:
        with self._connection() as connection:
            return frames.select(connection, table, columns, where=where, values=values)

    def query(
        self, sql: str, values: Sequence[Any] = (), *, only: Collection[Table] | None = None
    ) -> pd.DataFrame:
        """A query's result; with `only`, it may read from no other declared table."""
        if only is not None:
            named = set(re.findall(r"\b(?:FROM|JOIN)\s+\"?(\w+)", sql, re.IGNORECASE))
            if undeclared := (named & declared_tables().keys()) - {table.name for table in only}:
                raise LookupError(f"The stage does not declare that it reads {sorted(undeclared)}")
        with self._connection() as connection:
            return frames.fetch(connection, sql, values)

    def write(self, build: Build) -> None:
        """Store all of a build, or on any failure none of it."""
        with self._transaction() as connection:
            _forget(connection, build.stage)
            existing = migrations.existing_tables(connection)
            for table, frame in {**build.tables, **build.contributions}.items():
                shared = table in build.contributions
                if shared and table.name in existing:
                    _delete_contribution(connection, table.name, build.stage)
                else:
                    connection.execute(";".join(table.create_statements()))
                frames.insert(connection, table, frame)
                _record_version(connection, table, build, shared=shared)
            notes = pd.DataFrame(build.notes, columns=["message", "is_warning"]).assign(stage=build.stage)
            frames.insert(connection, STAGE_NOTES, notes)

    def remove_stages(self, stages: Collection[str], *, shared: Collection[Table]) -> None:
        """Empty what those stages wrote, and take their rows out of the shared tables."""
        shared_names = {table.name for table in shared}
        with self._transaction() as connection:
            written = connection.execute("SELECT table_name, stage FROM table_versions").fetchall()
            for name, stage in written:
                if stage not in stages:
                    continue
                if name in shared_names:
                    _delete_contribution(connection, name, stage)
                elif all(other in stages for table_name, other in written if table_name == name):
                    connection.execute(f"DELETE FROM {identifier(name)}")
                _forget(connection, stage)

    def publish(self, *, stale_stages: Collection[str] = (), keep: int = 3) -> Path:
        """Make the working database the one that users see, and return the link to it."""
        with self._transaction() as connection:
            connection.execute(
                "UPDATE table_versions SET is_stale = list_contains(?::VARCHAR[], stage)",
                [list(stale_stages)],
            )
            # A query on a table that this region does not fill should find no rows, not fail.
            for name in standing_tables().keys() - migrations.existing_tables(connection):
                connection.execute(";".join(standing_tables()[name].create_statements()))
        with self._lock():
            with attached(self._engine, self.working_file) as connection:
                connection.execute("CHECKPOINT")
            return snapshots.publish(self.working_file, self.folder, keep=keep)

    @cached_property
    def _engine(self) -> DuckDBPyConnection:
        engine = connect()
        engine.execute(f"SET temp_directory = {literal(f'{self.working_file}.tmp')}")
        return engine

    def _lock(self) -> FileLock:
        self.create_folder()
        return FileLock(self.folder / "working.lock")

    @contextmanager
    def _connection(self) -> Iterator[DuckDBPyConnection]:
        with self._lock(), attached(self._engine, self.working_file) as connection:
            yield connection

    @contextmanager
    def _transaction(self) -> Iterator[DuckDBPyConnection]:
        # On an error the connection closes uncommitted, which rolls back.
        with self._connection() as connection:
            connection.begin()
            yield connection
            connection.commit()


def _forget(connection: DuckDBPyConnection, stage: str) -> None:
    for table in (TABLE_VERSIONS, STAGE_NOTES):
        connection.execute(f"DELETE FROM {table.name} WHERE stage = ?", [stage])


def _delete_contribution(connection: DuckDBPyConnection, name: str, stage: str) -> None:
    connection.execute(f"DELETE FROM {identifier(name)} WHERE source = ?", [stage])


def _record_version(connection: DuckDBPyConnection, table: Table, build: Build, *, shared: bool) -> None:
    connection.execute(
        f"""
        INSERT INTO table_versions BY NAME
        SELECT $table AS table_name, $stage AS stage, $fingerprint AS fingerprint, false AS is_stale,
               count(*) AS row_count, md5(coalesce(sum(hash(hash(written))), 0)::VARCHAR) AS content_hash
        FROM {identifier(table.name)} AS written WHERE {"source = $stage" if shared else "true"}
        """,
        {"table": table.name, "stage": build.stage, "fingerprint": build.fingerprint},
    )
