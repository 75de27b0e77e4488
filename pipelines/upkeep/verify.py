"""Reading every byte that a store could not make again, to find damage before it matters."""

from pathlib import Path
from typing import NamedTuple

import duckdb

from pipelines.archive.copies import Copies
from pipelines.archive.erasures import Erasures
from pipelines.archive.manifest import read_manifest
from pipelines.support.digests import FileDigests
from warehouse import migrations, snapshots
from warehouse.connection import connect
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
