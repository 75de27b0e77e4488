"""Opening DuckDB files, always with the same options, and rewriting or deleting them."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import duckdb
from duckdb import DuckDBPyConnection

from warehouse.errors import StoreError, StoreInUseError
from warehouse.schema import literal

# Files in the default format would not open in DuckDB 1.5.
STORAGE_VERSION = "v1.5.0"
# Nothing may reach the network unasked.
_OPTIONS: dict[str, str | bool | int | float | list[str]] = {
    "autoinstall_known_extensions": False,
    "storage_compatibility_version": STORAGE_VERSION,
}
_SESSION_SETTINGS = "SET TimeZone = 'UTC'; SET enable_progress_bar = false"


def connect(path: Path | None = None, *, read_only: bool = False) -> DuckDBPyConnection:
    """A connection to the file, or to memory, that gives times in UTC whatever the machine's zone."""
    with _opening(path):
        connection = duckdb.connect(str(path or ":memory:"), read_only=read_only, config=_OPTIONS)
    connection.execute(_SESSION_SETTINGS)
    return connection


@contextmanager
def attached(
    engine: DuckDBPyConnection, path: Path, *, read_only: bool = False
) -> Iterator[DuckDBPyConnection]:
    """Like `connect`, but on a running engine: starting one takes ten times as long as opening a file."""
    option = "READ_ONLY" if read_only else f"STORAGE_VERSION '{STORAGE_VERSION}'"
    with _opening(path):
        engine.execute(f"ATTACH {literal(str(path))} AS attached ({option})")
    try:
        with engine.cursor() as connection:
            connection.execute(f"USE attached; {_SESSION_SETTINGS}")
            yield connection
    finally:
        engine.execute("DETACH attached")


@contextmanager
def _opening(path: Path | None) -> Iterator[None]:
    try:
        yield
    except duckdb.Error as error:
        is_in_use = isinstance(error, duckdb.ConnectionException) or "Could not set lock" in str(error)
        raise (StoreInUseError if is_in_use else StoreError)(
            f"Cannot open {path}. Close any program that is using it or, if it is damaged, delete it and "
            f"run `ems run`.\n  {error}"
        ) from None


def rewrite(database: Path, edit: Callable[[DuckDBPyConnection], None] | None = None) -> None:
    """Replace a database, atomically, by a fresh copy of what it holds after `edit`.

    DuckDB leaves deleted rows in its free blocks, so only this removes them. No client may have the file
    open.
    """
    fresh = database.with_suffix(".rewritten")
    try:
        with connect() as engine, attached(engine, database) as connection:
            if edit:
                connection.begin()
                edit(connection)
                connection.commit()
            connection.execute("CHECKPOINT")
            remove_database(fresh)
            connection.execute(f"ATTACH {literal(str(fresh))} AS fresh (STORAGE_VERSION '{STORAGE_VERSION}')")
            _copy_access(database, fresh)
            connection.execute("COPY FROM DATABASE attached TO fresh; DETACH fresh")
            # While the old file is still held, so that no client can have opened it.
            fresh.replace(database)
    finally:
        remove_database(fresh)


def _copy_access(original: Path, copy: Path) -> None:
    with suppress(PermissionError):
        os.chown(copy, original.stat().st_uid, original.stat().st_gid)
    shutil.copymode(original, copy)


def remove_database(database: Path) -> None:
    """Delete a database and its write-ahead log, if they exist."""
    database.unlink(missing_ok=True)
    Path(f"{database}.wal").unlink(missing_ok=True)
