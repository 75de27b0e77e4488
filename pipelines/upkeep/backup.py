"""Verifying, backing up and restoring the files that a store could not make again.

A backup is a folder with the snapshots, the archive, and `backup.json`, which has every file's SHA-256.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import duckdb

from ems_features.errors import InputError
from ems_features.ingest.formats.files import file_parts
from pipelines.archive.copies import Copies
from pipelines.archive.erasures import Erasures
from pipelines.archive.manifest import (
    MANIFEST_NAME,
    Delivery,
    Manifest,
    delete_list,
    read_manifest,
    write_manifest,
)
from pipelines.archive.source_files import SourceFiles
from pipelines.config.schema import Config
from pipelines.support import atomic
from pipelines.support.digests import FileDigests, file_sha256
from pipelines.support.discovery import all_tables
from pipelines.upkeep.erase import finish_erasing
from warehouse import migrations, snapshots
from warehouse.build import drop_other_tables
from warehouse.connection import connect, remove_database
from warehouse.errors import StoreError, StoreInUseError
from warehouse.schema import identifier
from warehouse.store import Store

_RESTORE = "Run `ems store restore BACKUP`."
# An incremental stage that was cut short has no fingerprint, and its counts are those of before.
_STATED_COUNTS = """SELECT table_name, sum(row_count) FROM table_versions
    GROUP BY 1 HAVING min(fingerprint) <> '' ORDER BY 1"""


class Verification(NamedTuple):
    """What `verify_store` found, and how many snapshots and copies it read."""

    faults: list[str]
    """Each with its remedy."""
    snapshots: int
    copies: int
    unread: list[Path]
    """The snapshots that a client holds for writing."""


def verify_store(store_folder: Path) -> Verification:
    """Read the working database, the snapshots and the archive, and report damage without mending it."""
    faults, unread = list[str](), list[Path]()
    link, working = store_folder / snapshots.LINK_NAME, Store(store_folder).working_file
    found = snapshots.all_snapshots(store_folder)
    if working.exists() and (damage := database_damage(working)):
        faults.append(f"{working} is damaged: {damage}. Delete it; the next run builds it from the snapshot.")
    to_republish = (
        f"Delete it and {link}, and run `ems run`." if working.exists() and not faults else _RESTORE
    )
    if link.is_symlink() and not link.exists():
        faults.append(f"The published snapshot, {link.readlink()}, is missing. {to_republish}")
    for snapshot in found:
        try:
            if damage := database_damage(snapshot, is_snapshot=True):
                is_published = snapshot.name == snapshots.published_name(store_folder)
                remedy = to_republish if is_published else "Delete it."
                faults.append(f"{snapshot} is damaged: {damage}. {remedy}")
        except StoreInUseError:
            unread.append(snapshot)
    try:
        copies, archive_faults = _archive_faults(store_folder, is_published=link.exists())
    except StoreError as error:
        copies, archive_faults = 0, [str(error)]
    return Verification(faults + archive_faults, len(found) - len(unread), copies, unread)


def database_damage(database: Path, *, is_snapshot: bool = False) -> str | None:
    """What is wrong with a database, or None. Checks every block's checksum, and a snapshot's row counts."""
    try:
        with connect(database, read_only=True) as connection:
            counts = {}
            for name in migrations.existing_tables(connection):
                read_whole = f"SELECT count(*), max(hash(own)) FROM {identifier(name)} AS own"
                [(counts[name], _)] = connection.execute(read_whole).fetchall()
            stated = connection.execute(_STATED_COUNTS).fetchall() if is_snapshot else []
    except StoreInUseError:
        raise
    except (StoreError, duckdb.Error):
        return "it cannot be read whole"
    changed = [name for name, rows in stated if counts.get(name) != rows]
    return f"{', '.join(changed)} no longer has the rows that were published" if changed else None


def _archive_faults(store_folder: Path, *, is_published: bool) -> tuple[int, list[str]]:
    copies = Copies(store_folder / "archive", FileDigests(None))
    manifest, faults = read_manifest(store_folder), list[str]()
    if is_published and not manifest:
        faults.append(f"{copies.archive} has no list of the published files. {_RESTORE}")
    listed = {(name, one.copy): one for name, own in manifest.items() for one in own.deliveries if one.copy}
    faults += [copies.fault(name, one) for (name, _), one in listed.items() if not copies.is_sound(name, one)]
    if faults:
        # Otherwise the next run would trust its cached digests, and miss the damage.
        FileDigests(store_folder).forget()
    if not Erasures.read(store_folder).is_applied:
        faults.append("An erasure was cut short, and its calls may still be stored. `ems run` finishes it.")
    return len(listed), faults


_INDEX_NAME = "backup.json"


class RestoreResult(NamedTuple):
    """What `restore` put back."""

    snapshot: str | None
    """The snapshot that was published from the backup; None if the store's own was sound."""
    copies: int


def back_up(store_folder: Path, folder: Path) -> int:
    """Write a backup to a new folder, which appears only when complete. Returns the bytes written."""
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} is not empty. Name a new folder, so that no backup is overwritten.")
    if store_folder.resolve() in folder.resolve().parents:
        raise InputError(f"{folder} is inside the store. Name a folder elsewhere, best on another disk.")
    if not (published := snapshots.published_name(store_folder)):
        raise StoreError(f"Nothing is published in {store_folder}, so there is nothing to back up.")
    if faults := verify_store(store_folder).faults:
        raise StoreError("\n  ".join(["The store is not sound, so it was not backed up.", *faults]))
    manifest, copies = read_manifest(store_folder), _copies(store_folder)
    listed = (copies.path(name, one) for name, own in manifest.items() for one in own.deliveries if one.copy)
    files = {part for copy in listed for part in file_parts(copy)}
    files |= {one for one in snapshots.all_snapshots(store_folder) if one.name <= published}
    partial = folder.with_name(f".{folder.name}.partial")
    try:
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(mode=0o700, parents=True)
        for file in files:
            _copy(file, partial / file.relative_to(store_folder))
        write_manifest(partial, manifest)
        Erasures.read(store_folder).write(partial)
        written = sorted(path for path in partial.rglob("*") if path.is_file())
        digests = {path.relative_to(partial).as_posix(): file_sha256(path) for path in written}
        atomic.write_text(partial / _INDEX_NAME, json.dumps({"snapshot": published, "sha256": digests}))
        size = sum(path.stat().st_size for path in written)
        partial.replace(folder)
    except OSError as error:
        shutil.rmtree(partial, ignore_errors=True)
        raise StoreError(f"Cannot back up to {folder}: {error.strerror}.") from None
    return size


def restore(config: Config, folder: Path) -> RestoreResult:
    """Put back from a backup what the store lacks or has damaged, and keep all that is sound."""
    store, snapshot = Store(config.store, tables=all_tables()), _checked_backup(folder)
    link = store.folder / snapshots.LINK_NAME
    is_published = link.exists() and not database_damage(link.resolve(), is_snapshot=True)
    if not is_published and _has_later_history(store, snapshot):
        raise StoreError(
            f"{store.working_file} is sound, and newer than the backup. Delete {link} and run `ems run`, "
            "which publishes it again and loses nothing. To go back to the backup, delete that file first."
        )
    try:
        erasures = Erasures.read(store.folder) or Erasures.read(folder)
    except StoreError:
        erasures = Erasures.read(folder)
    # The backup may be from before an erasure. That is noted first, in case we are cut short.
    replace(erasures, is_applied=not erasures).write(store.folder)
    manifest, copied = _with_copies_restored(
        _own_manifest(config, is_published=is_published), folder, store.folder
    )
    write_manifest(store.folder, manifest)
    restored = None if is_published else _restore_snapshots(folder, store)
    if store.working_file.exists() and database_damage(store.working_file):
        _restore_working_file(store, link)
    store.prepare()
    finish_erasing(config)
    return RestoreResult(restored, copied)


def _checked_backup(folder: Path) -> str:
    """Verify a backup's files, and return the name of its published snapshot."""
    try:
        index = json.loads((folder / _INDEX_NAME).read_bytes())
        digests, snapshot = dict(index["sha256"]), str(index["snapshot"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder} is no backup of a store: it has no readable {_INDEX_NAME}.") from None
    for name, digest in digests.items():
        if not (folder / name).is_file() or file_sha256(folder / name) != digest:
            raise StoreError(f"{folder / name} is missing or damaged, so nothing was restored from there.")
    with connect(folder / "snapshots" / snapshot, read_only=True) as connection:
        migrations.stored_format(connection, folder)
    return snapshot


def _has_later_history(store: Store, snapshot: str) -> bool:
    if not store.working_file.exists() or database_damage(store.working_file):
        return False
    with connect(store.working_file, read_only=True) as connection:
        if "runs" not in migrations.existing_tables(connection):
            return False
        return bool(connection.execute("FROM runs WHERE snapshot > ?", [snapshot]).fetchall())


def _own_manifest(config: Config, *, is_published: bool) -> Manifest:
    """The store's manifest, rebuilt from its snapshot if damaged: the backup's may lack newer files."""
    try:
        read_manifest(config.store)
    except StoreError:
        delete_list(config.store, MANIFEST_NAME)
    return SourceFiles(config, may_write=is_published).manifest


def _with_copies_restored(manifest: Manifest, folder: Path, store_folder: Path) -> tuple[Manifest, int]:
    """The mended manifest (the backup's if the store has none), and how many copies were restored."""
    backed_up, backup, own, copied = read_manifest(folder), _copies(folder), _copies(store_folder), 0

    def restored(source: str, one: Delivery) -> Delivery:
        nonlocal copied
        if not one.copy or own.is_sound(source, one):
            return one
        # The backup's copy may be from before an erasure, which is then carried out on it.
        earlier = (
            other._replace(name=one.name, is_removed=one.is_removed, is_set_aside=one.is_set_aside)
            for other in (backed_up[source].deliveries if source in backed_up else ())
            if one.sha256 in (other.sha256, other.digest) and one.span in (None, other.span)
        )
        for candidate in (one, *earlier):
            if backup.path(source, candidate).is_file():
                own.add(source, candidate, backup.path(source, candidate))
                copied += 1
                return candidate
        return one

    mended = {}
    for source, listed in (manifest or backed_up).items():
        folders = {name: [restored(source, one) for one in files] for name, files in listed.folders.items()}
        mended[source] = replace(listed, folders=folders)
    return mended, copied


def _restore_snapshots(folder: Path, store: Store) -> str:
    """Publish the latest sound snapshot, which may be the store's own, and return its name."""
    link = store.folder / snapshots.LINK_NAME
    for own in snapshots.all_snapshots(store.folder):
        if database_damage(own, is_snapshot=True):
            own.unlink()
    for snapshot in snapshots.all_snapshots(folder):
        if not (copy := store.folder / "snapshots" / snapshot.name).exists():
            snapshots.copy_whole(snapshot, copy, store.folder)
    latest = snapshots.all_snapshots(store.folder)[-1]
    _restore_working_file(store, latest)
    snapshots.repoint(link, latest.relative_to(store.folder))
    return latest.name


def _restore_working_file(store: Store, snapshot: Path) -> None:
    """Copy a snapshot to the working file with all our tables, so the next run builds only what changed."""
    fresh = store.working_file.with_suffix(".new")
    remove_database(store.working_file)
    remove_database(fresh)
    _copy(snapshot, fresh)
    with connect(fresh) as connection:
        drop_other_tables(connection, store.tables.values())
    fresh.rename(store.working_file)


def _copies(folder: Path) -> Copies:
    return Copies(folder / "archive", FileDigests(None))


def _copy(file: Path, copy: Path) -> None:
    copy.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(file, copy)
    snapshots.flush(copy)
