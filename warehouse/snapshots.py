"""Publishing by snapshot and link, and opening what is published.

The link is repointed, and no file is ever renamed over one that a client may hold: a client that then wrote
would leave its log beside the new file, which would no longer open.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import duckdb

from warehouse import migrations
from warehouse.connection import connect
from warehouse.errors import StoreError

LINK_NAME = "ems.duckdb"


def publish(database: Path, store_folder: Path, *, keep: int) -> Path:
    """Copy a closed database to a dated snapshot, point the link at it, and keep only the last few."""
    link = store_folder / LINK_NAME
    if link.exists() and not link.is_symlink():
        raise StoreError(f"{link} should be a link to a snapshot, but is a file. Move it away and run again.")
    folder = store_folder / "snapshots"
    snapshot = folder / f"ems_{datetime.now(UTC):%Y%m%dT%H%M%S_%f}Z.duckdb"
    try:
        _copy_whole(database, snapshot)
        _repoint(link, snapshot.relative_to(store_folder))
    except OSError as error:
        raise StoreError(
            f"Cannot publish to {store_folder}: {error.strerror}. The store needs room for one more "
            "snapshot, on a file system with symbolic links. Free some space or move it, and run again."
        ) from None
    older = sorted(set(folder.glob("ems_*.duckdb")) - {snapshot}, reverse=True)
    for surplus in older[keep - 1 :]:
        surplus.unlink()
        surplus.with_suffix(".duckdb.wal").unlink(missing_ok=True)
    return link


@contextmanager
def open_published(store_folder: Path) -> Iterator[duckdb.DuckDBPyConnection]:
    """A read-only connection to the latest snapshot."""
    link = store_folder / LINK_NAME
    if not link.exists():
        raise StoreError(f"Nothing is published at {link} yet. Run `ems run` first, or check `store`.")
    with connect(link.resolve(), read_only=True) as connection:
        migrations.stored_format(connection, link)
        yield connection


def _copy_whole(database: Path, snapshot: Path) -> None:
    """A file with a snapshot's name is always complete."""
    snapshot.parent.mkdir(exist_ok=True)
    partial = snapshot.with_name("partial")
    try:
        shutil.copyfile(database, partial)
        _flush(partial)
        partial.rename(snapshot)
        _flush(snapshot.parent)
    finally:
        partial.unlink(missing_ok=True)


def _repoint(link: Path, target: Path) -> None:
    # The target is relative so that the store can be moved or mounted elsewhere.
    next_link = link.with_suffix(".next")
    next_link.unlink(missing_ok=True)
    next_link.symlink_to(target)
    next_link.replace(link)
    _flush(link.parent)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
