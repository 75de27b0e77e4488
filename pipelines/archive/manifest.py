"""The archive's list of published files and their copies, and how it follows an input's folder that moves."""

import fnmatch
import glob
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ems_features.ingest.formats.files import delivered_name
from pipelines.support import atomic
from warehouse.errors import StoreError
from warehouse.snapshots import published_name

MANIFEST_NAME = "manifest.json"
_FORMAT_2_NAME = "published.json"
# Each list is written to both folders: without it, nothing says which copies count or what was erased.
_FOLDERS = ("archive", "spare")


class Delivery(NamedTuple):
    """One version of one file."""

    name: str
    sha256: str
    """Of the file as it was delivered."""
    is_removed: bool = False
    is_set_aside: bool = False
    """Whether it is kept but not read, because the input's path no longer includes it."""
    copy: str = ""
    """In the input's part of the archive, as `<the copy's digest>/<file>`; empty if there is none."""
    lacks_rows: bool = False
    """Whether rows were erased or replaced, so the copy is read even while the file is there."""
    lacks_columns: bool = False
    made_under: str = ""
    """A digest of the erasures and settings that the copy obeys."""
    span: list[str] | None = None
    """Of an overwritten file, the first and the last local day that it still holds."""

    @property
    def digest(self) -> str:
        """A digest that changes whenever the rows read from this file do."""
        return self.copy_digest if self.lacks_rows else self.sha256

    @property
    def copy_digest(self) -> str:
        """The digest of the copy's bytes; empty if there is no copy."""
        return self.copy.partition("/")[0]


@dataclass(frozen=True)
class PublishedInput:
    """The published files of one input, such as `calls`."""

    folders: dict[str, list[Delivery]] = field(default_factory=dict)
    """By the folder that they came from. The last is the one in use."""
    config: dict[str, Any] | None = None
    """The settings that decided which rows were kept."""
    has_forgotten: bool = False
    """Whether `ems store forget` has taken a file off the list since then."""

    @property
    def in_use(self) -> list[Delivery]:
        """The files that are read: those of the latest folder that are not set aside."""
        latest = list(self.folders.values())[-1] if self.folders else []
        return [one for one in latest if not one.is_set_aside]

    @property
    def deliveries(self) -> list[Delivery]:
        """The files of every folder, in use or not."""
        return [one for listed in self.folders.values() for one in listed]


Manifest = dict[str, PublishedInput]


def read_manifest(store_folder: Path) -> Manifest:
    """The list for the published snapshot; empty for a new store. Raises `StoreError` if it is damaged."""
    archive = store_folder / "archive"
    try:
        if (stored := read_list(store_folder, MANIFEST_NAME)) is None:
            return _from_format_2(archive)
        is_next = "next" in stored and (published_name(store_folder) or "") > stored["next_follows"]
        return {source: _input(**found) for source, found in stored["next" if is_next else "inputs"].items()}
    except (ValueError, TypeError, KeyError):
        raise StoreError(
            f"The list of published files in {archive} is damaged. Run `ems store restore BACKUP`; or, with "
            "no backup, delete it and its spare, and the next run makes it again from source_files."
        ) from None


def write_manifest(store_folder: Path, manifest: Manifest, *, on_publishing: Manifest | None = None) -> None:
    """Store the list. `on_publishing` takes over once the next snapshot is published, even after a crash."""
    stored: dict[str, Any] = {"inputs": _plain(manifest)}
    if on_publishing is not None:
        stored |= {"next": _plain(on_publishing), "next_follows": published_name(store_folder) or ""}
    write_list(store_folder, MANIFEST_NAME, stored)
    (store_folder / "archive" / _FORMAT_2_NAME).unlink(missing_ok=True)


def read_list(store_folder: Path, name: str) -> dict[str, Any] | None:
    """The JSON list of that name, or None if it was never written. Raises `ValueError` if it is damaged."""
    found = [path for folder in _FOLDERS if (path := store_folder / folder / name).exists()]
    for path in found:
        try:
            return atomic.read_json(path)
        except (ValueError, TypeError):
            continue
    if found:
        raise ValueError(f"{name} is damaged")
    return None


def write_list(store_folder: Path, name: str, content: dict[str, Any]) -> None:
    """Replace the JSON list of that name, and its spare."""
    text = json.dumps(content)
    for folder in reversed(_FOLDERS):
        atomic.write_text(store_folder / folder / name, text)


def delete_list(store_folder: Path, name: str) -> None:
    """Delete the JSON list of that name, and its spare."""
    for folder in _FOLDERS:
        (store_folder / folder / name).unlink(missing_ok=True)


def listed_whole(archive: Path, source: str, name: str, sha256: str, *, is_removed: bool) -> Delivery:
    """The delivery of a file of which only these facts are known. A removed file must have had a copy."""
    found = sorted((archive / source / sha256).glob("*"), key=lambda path: path.name != Path(name).name)
    copy = f"{sha256}/{found[0].name if found else Path(name).name}"
    return Delivery(name, sha256, is_removed, copy=copy if found or is_removed else "")


def folder_of(path: Path) -> Path:
    """The folder to which the names of an input's files are relative."""
    if path.suffix.lower() == ".gdb" or (path.suffix and not path.is_dir() and not glob.has_magic(str(path))):
        return path.parent
    found = next(part for part in (path, *path.parents) if part.exists() or not glob.has_magic(str(part)))
    return found.parent if found.is_file() else found


def earlier_folder(published: PublishedInput, folder: Path, present: Mapping[str, str]) -> str | None:
    """The folder of `published` that `folder` continues. `present` has its files' digests by name.

    Returns None only if the path now points to other data: a folder of another name, which shares no file
    with an earlier folder that still has some of its own.
    """
    if str(folder) in published.folders:
        return str(folder)
    digests = set(present.values())
    for earlier, deliveries in reversed(published.folders.items()):
        if any(one.sha256 in digests for one in deliveries):
            return earlier
    for earlier in list(published.folders)[-1:]:
        # A list that was made again from the warehouse names no folder.
        if not earlier or Path(earlier).name == folder.name or Path(earlier).resolve() == folder.resolve():
            return earlier
        if not any(Path(earlier, one.name).exists() for one in published.in_use):
            return earlier
    return None


def renamed_for(
    deliveries: list[Delivery], earlier: Path, folder: Path, present: Mapping[str, str]
) -> list[Delivery]:
    """The deliveries, named relative to `folder` if the path now starts above or below the same files."""
    if earlier == folder or not (earlier in folder.parents or folder in earlier.parents):
        return deliveries
    renamed = [
        one._replace(name=Path(os.path.relpath(earlier / one.name, folder)).as_posix()) for one in deliveries
    ]
    return renamed if any(present.get(one.name) == one.sha256 for one in renamed) else deliveries


def is_left_out(name: str, path: Path, folder: Path, present: Mapping[str, str]) -> bool:
    """Whether the input's `path` excludes a file of that name."""
    name = delivered_name(name)
    if name in present:
        return False
    if name.startswith("../") or (folder / name).exists():
        return True
    return path != folder and not fnmatch.fnmatchcase(PurePosixPath(name).name, path.name)


def _plain(manifest: Manifest) -> dict[str, Any]:
    return {
        source: vars(listed)
        | {"folders": {folder: [one._asdict() for one in own] for folder, own in listed.folders.items()}}
        for source, listed in manifest.items()
    }


def _input(folders: dict[str, list[dict[str, Any]]], **rest: Any) -> PublishedInput:
    listed = {folder: [Delivery(**one) for one in own] for folder, own in folders.items()}
    return PublishedInput(listed, **rest)


def _from_format_2(archive: Path) -> Manifest:
    """Read a format 2 list. It was keyed by the path as spelled, so spellings of one folder are merged."""
    manifest = {}
    for source, paths in atomic.read_json(archive / _FORMAT_2_NAME).items():
        folders: dict[str, list[Delivery]] = {}
        for path, files in paths.items():
            own = [listed_whole(archive, source, *file, is_removed=gone) for *file, gone in files]
            folder, names = str(folder_of(Path(path))), {one.name for one in own}
            earlier = [one for one in folders.pop(folder, []) if one.copy and one.name not in names]
            folders[folder] = [one._replace(is_set_aside=True) for one in earlier] + own
        manifest[source] = PublishedInput(folders)
    return manifest
