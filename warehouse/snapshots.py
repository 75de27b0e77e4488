"""Publishing by snapshot and link, and opening what is published.

The link is repointed, and no file is ever renamed over one that a client may hold: a client that then wrote
would leave its log beside the new file, which would no longer open.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import duckdb

from warehouse import access, migrations
from warehouse.access import LINK_NAME as LINK_NAME
from warehouse.connection import connect, remove_database
from warehouse.errors import StoreError, StoreInUseError

_NAME_FORMAT = "ems_%Y%m%dT%H%M%S_%fZ.duckdb"
_OBJECTS = """
    SELECT schema_name, table_name FROM duckdb_tables()
    UNION SELECT schema_name, view_name FROM duckdb_views() WHERE NOT internal
    UNION SELECT schema_name, function_name FROM duckdb_functions() WHERE NOT internal
"""


def published_name(store_folder: Path) -> str | None:
    """The file name of the published snapshot; None if there is none."""
    link = store_folder / LINK_NAME
    return link.readlink().name if link.is_symlink() else None


def next_name(store_folder: Path) -> str:
    """A name for a new snapshot. Names sort in order of publishing, even if the clock is set back."""
    now = datetime.now(UTC).replace(tzinfo=None)
    latest = max((file.name for file in all_snapshots(store_folder)), default="")
    if latest >= now.strftime(_NAME_FORMAT):
        now = datetime.strptime(latest, _NAME_FORMAT) + timedelta(microseconds=1)
    return now.strftime(_NAME_FORMAT)


def publish(database: Path, store_folder: Path, name: str) -> Path:
    """Copy a closed database to a snapshot of that name, point the link at it, and return the link."""
    link = store_folder / LINK_NAME
    if link.exists() and not link.is_symlink():
        raise StoreError(f"{link} should be a link to a snapshot, but is a file. Move it away and run again.")
    snapshot = store_folder / "snapshots" / name
    try:
        copy_whole(database, snapshot, store_folder)
        repoint(link, snapshot.relative_to(store_folder))
    except OSError as error:
        raise StoreError(
            f"Cannot publish to {store_folder}: {error.strerror}. The store needs room for one more "
            "snapshot, on a file system with symbolic links. Free some space or move it, and run again."
        ) from None
    return link


def surplus_snapshots(store_folder: Path, *, keep: int) -> list[Path]:
    """The snapshots that are older than the last `keep`."""
    return all_snapshots(store_folder)[:-keep]


@contextmanager
def open_published(store_folder: Path) -> Iterator[duckdb.DuckDBPyConnection]:
    """A read-only connection to the latest snapshot, or to a copy of it if a client holds it for writing."""
    link = store_folder / LINK_NAME
    try:
        link.stat()
    except PermissionError:
        raise access.no_access(store_folder) from None
    except OSError:
        raise StoreError(
            f"Nothing is published at {link} yet. Run `ems run` first, or check `store`."
        ) from None
    if not os.access(link, os.R_OK):
        raise access.no_access(store_folder)
    with ExitStack() as stack:
        try:
            connection = connect(link.resolve(), read_only=True)
        except StoreInUseError:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="ems-"))
            connection = connect(_private_copy(link, Path(folder)), read_only=True)
        with connection:
            migrations.stored_format(connection, link)
            yield connection


def _private_copy(link: Path, folder: Path) -> Path:
    # Without the client's log, which holds only what the client has changed.
    try:
        (folder / LINK_NAME).touch(mode=0o600)
        return shutil.copyfile(link, folder / LINK_NAME)
    except OSError as error:
        raise StoreError(
            f"A client holds {link} for writing, and a copy cannot be made in {folder.parent}: "
            f"{error.strerror}. Open that client read-only, or set TMPDIR to a folder with room."
        ) from None


def all_snapshots(store_folder: Path) -> list[Path]:
    """The store's snapshot files, oldest first."""
    return sorted((store_folder / "snapshots").glob("ems_????????T??????_??????Z.duckdb"))


def prune(surplus: list[Path], database: Path) -> None:
    """Delete these snapshots, except any that a client holds or that has objects which `database` lacks."""
    ours = _objects(database) if surplus else set()
    for snapshot in surplus:
        try:
            is_claimed = bool(_objects(snapshot) - ours)
        except StoreError:
            is_claimed = True
        if not is_claimed:
            remove_database(snapshot)


def _objects(database: Path) -> set[tuple[str, str]]:
    with connect(database, read_only=True) as connection:
        return set(connection.execute(_OBJECTS).fetchall())


def copy_whole(database: Path, snapshot: Path, store_folder: Path) -> None:
    """Copy a database atomically, so that a file with a snapshot's name is always complete."""
    snapshot.parent.mkdir(mode=0o700, exist_ok=True)
    partial = snapshot.with_name("partial")
    try:
        shutil.copyfile(database, partial)
        access.share_like_published(partial, store_folder)
        flush(partial)
        partial.rename(snapshot)
        flush(snapshot.parent)
    finally:
        partial.unlink(missing_ok=True)


def repoint(link: Path, target: Path) -> None:
    """Point a symbolic link at a new target, atomically."""
    # The target is relative so that the store can be moved or mounted elsewhere.
    next_link = link.with_suffix(".next")
    next_link.unlink(missing_ok=True)
    next_link.symlink_to(target)
    next_link.replace(link)
    flush(link.parent)


def flush(path: Path) -> None:
    """Write a file or folder through to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
