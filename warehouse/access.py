"""Who may read the files of a store.

Everything is its owner's alone, but for the snapshots and the report, which a group may be allowed to read.
A store that an earlier release published keeps its readers until a group, or none, is chosen for it.
"""

import grp
import os
import stat
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from warehouse.errors import StoreError

LINK_NAME = "ems.duckdb"
REPORT_NAME = "report.html"
PRIVATE_UMASK = 0o077
# A store without this file was published by an earlier release, which did not close it.
_MARK = "access.txt"
_MARK_TEXT = "Each run sets who may read this store, from [storage] group in the config.\n"
_FOLDER_LEFT_ALONE = "The folder itself is left as it is, since it held other files.\n"
_PRIVATE = ("archive", "spare", "cache", "dagster", "dagster.*", "working.*", "*.lock", _MARK)
_SHARED = ("snapshots", REPORT_NAME, "ems.duckdb*", "ems.next", "lost+found")
_ACL = "system.posix_acl_access"


class _Umask:
    """The umask is the whole process's, so it goes back only when the last thread is done."""

    lock = threading.Lock()
    holders = 0
    usual = 0


@contextmanager
def private_files() -> Iterator[None]:
    """Close all new files to other users, by the umask. DuckDB and SQLite offer no other way."""
    with _Umask.lock:
        if not _Umask.holders:
            _Umask.usual = os.umask(PRIVATE_UMASK)
        _Umask.holders += 1
    try:
        yield
    finally:
        with _Umask.lock:
            _Umask.holders -= 1
            if not _Umask.holders:
                os.umask(_Umask.usual)


def create_closed(folder: Path) -> None:
    """Make the folder of a store if need be, and close it unless something is published there."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not (folder / _MARK).exists() and not (folder / LINK_NAME).exists():
        set_readers(folder, "")


@contextmanager
def restricted_access(group: str | None, folder: Path) -> Iterator[None]:
    """Wrap work on a store: set its readers first, and close to others whatever the work creates."""
    set_readers(folder, group)
    with private_files():
        yield


def set_readers(folder: Path, group: str | None) -> None:
    """Let the group read what is published, or nobody if it is "" or None, and close everything else."""
    gid = group_id(group) if group else None
    for path in (path for pattern in _PRIVATE for path in folder.glob(pattern)):
        _close_all(path)
    if group is None and _is_from_earlier_release(folder):
        return
    if not (folder / _MARK).exists():
        _write_mark(folder)
    # A store may have been put in a project's own folder.
    paths = [] if _FOLDER_LEFT_ALONE in (folder / _MARK).read_text() else [folder]
    snapshots = folder / "snapshots"
    if gid is not None:
        snapshots.mkdir(mode=0o700, exist_ok=True)
    paths += [snapshots, *snapshots.glob("*"), folder / REPORT_NAME]
    for path in filter(Path.exists, paths):
        if gid is None:
            _close(path)
        else:
            _share(path, gid)


def share_like_published(path: Path, folder: Path) -> None:
    """Let those who may read the store's latest snapshot read this new file."""
    latest = folder / LINK_NAME
    model = latest if latest.exists() else folder / "snapshots"
    status = model.stat()
    mode = stat.S_IMODE(status.st_mode) & 0o666 | 0o600
    try:
        if path.stat().st_gid != status.st_gid:
            os.chown(path, -1, status.st_gid)
    except OSError:
        mode &= ~0o070  # they were not meant for our own group
    _change_mode(path, mode)
    if model == latest and hasattr(os, "getxattr"):
        with suppress(OSError):
            os.setxattr(path, _ACL, os.getxattr(latest, _ACL))


def access_warnings(folder: Path, group: str | None) -> list[str]:
    """Warnings where the store is more open, or less, than its owner may think."""
    latest, warnings = folder / LINK_NAME, []
    if _is_from_earlier_release(folder):
        if readers := _readers(latest, through=[folder, folder / "snapshots"]):
            warnings.append(
                f"{readers} can read the calls in {folder}, as an earlier release left it. Set storage.group "
                'to the group that should, or to "" to close the store to all but you.'
            )
    elif latest.exists() and latest.stat().st_mode & (0o007 if group else 0o077):
        warnings.append(_not_closed(latest))
    working = folder / "working.duckdb"
    if working.exists() and working.stat().st_mode & 0o077:
        warnings.append(_not_closed(working))
    if group and (closed := _first_closed_folder(folder, group_id(group))):
        warnings.append(
            f"Members of {group} may not reach the store, since {closed} is closed to them. "
            "Let them pass through that folder, or move the store."
        )
    return warnings


def no_access(folder: Path) -> StoreError:
    """The error to raise for a user who may not read the store."""
    return StoreError(
        f"You may not read the store {folder}. Its owner can share it with a group of yours, by setting "
        "storage.group and running `ems run`."
    )


def _is_from_earlier_release(folder: Path) -> bool:
    return (folder / LINK_NAME).exists() and not (folder / _MARK).exists()


def _write_mark(folder: Path) -> None:
    ours = {path for pattern in (*_PRIVATE, *_SHARED) for path in folder.glob(pattern)}
    # An older store may have gathered exports and notes, and is no less a store for that.
    has_others = (
        (folder / "ems.toml").exists() if (folder / LINK_NAME).exists() else {*folder.iterdir()} - ours
    )
    is_common = bool(has_others or folder.stat().st_mode & stat.S_ISVTX)
    with private_files():
        (folder / _MARK).write_text(_MARK_TEXT + _FOLDER_LEFT_ALONE * is_common)


def group_id(group: str) -> int:
    """The id of a group that is given by name or number. Raises `StoreError` for an unknown group."""
    try:
        return grp.getgrnam(group).gr_gid
    except (KeyError, ValueError):
        if group.isascii() and group.isdigit() and int(group) < 2**32 - 1:
            return int(group)  # in a container, a group often has no name
        raise StoreError(
            f"storage.group is {group!r}, and this machine has no such group. `id -Gn` lists yours."
        ) from None


def _close_all(path: Path) -> None:
    """Close a file or folder. A closed folder is not searched, since it may hold years of files."""
    with suppress(FileNotFoundError):
        if path.is_dir() and path.stat().st_mode & 0o077:
            for inner in path.rglob("*"):
                if not inner.is_symlink():
                    _close(inner)
        _close(path)


def _close(path: Path) -> None:
    _change_mode(path, 0o700 if path.is_dir() else 0o600)


def _share(path: Path, gid: int) -> None:
    if path.stat().st_gid != gid:
        _close(path)
        try:
            os.chown(path, -1, gid)
        except OSError as error:
            raise StoreError(
                f"Cannot give {path} to the group that storage.group names: {error.strerror}. "
                "You must own the store and be a member of that group; `id -Gn` lists yours."
            ) from None
    if hasattr(os, "removexattr"):
        with suppress(OSError):
            os.removexattr(path, _ACL)  # its other readers would gain what the group does
    _change_mode(path, 0o750 if path.is_dir() else 0o640)


def _change_mode(path: Path, mode: int) -> None:
    # Some file systems have no modes. `access_warnings` says so.
    with suppress(OSError):
        if stat.S_IMODE(path.stat().st_mode) != mode:
            path.chmod(mode)


def _readers(file: Path, *, through: list[Path]) -> str | None:
    mode, ways = file.stat().st_mode, [folder.stat().st_mode for folder in through]
    if mode & stat.S_IROTH and all(way & stat.S_IXOTH for way in ways):
        return "Every user of this machine"
    return "Other users" if mode & 0o044 and all(way & 0o011 for way in ways) else None


def _first_closed_folder(folder: Path, gid: int) -> Path | None:
    folder = folder.resolve()
    for step in (*reversed(folder.parents), folder):
        status = step.stat()
        if not status.st_mode & (stat.S_IXGRP if status.st_gid == gid else stat.S_IXOTH):
            return step
    return None


def _not_closed(path: Path) -> str:
    return (
        f"{path} cannot be closed to other users. Run as its owner, or move the store to a file system "
        "with Unix permissions."
    )
