"""Copying a database into a fresh file, since DuckDB leaves deleted rows in its free blocks."""

import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from duckdb import DuckDBPyConnection

from warehouse.connection import STORAGE_VERSION, attached, connect
from warehouse.schema import literal


def rewrite(database: Path, edit: Callable[[DuckDBPyConnection], None] | None = None) -> None:
    """Replace a database, atomically, by a copy of what it holds after `edit`. No client may have it open."""
    fresh = database.with_suffix(".rewritten")
    try:
        with connect() as engine, attached(engine, database) as connection:
            if edit:
                connection.begin()
                edit(connection)
                connection.commit()
            connection.execute("CHECKPOINT")
            _remove(fresh)
            connection.execute(f"ATTACH {literal(str(fresh))} AS fresh (STORAGE_VERSION '{STORAGE_VERSION}')")
            _copy_access(database, fresh)
            connection.execute("COPY FROM DATABASE attached TO fresh; DETACH fresh")
            # While the old file is still held, so that no client can have opened it.
            fresh.replace(database)
    finally:
        _remove(fresh)


def _copy_access(original: Path, copy: Path) -> None:
    with suppress(PermissionError):
        os.chown(copy, original.stat().st_uid, original.stat().st_gid)
    shutil.copymode(original, copy)


def _remove(database: Path) -> None:
    database.unlink(missing_ok=True)
    Path(f"{database}.wal").unlink(missing_ok=True)
