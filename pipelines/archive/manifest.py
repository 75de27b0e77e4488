"""The archive's list of the files that have been published, and of the copy that stands for each."""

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

# JOINED: The archive's lists are written twice: without one, nothing says which copies count, or what was erased.

_FOLDERS = ("archive", "spare")


def read_list(store_folder: Path, name: str) -> dict[str, Any] | None:
    """None if it was never written. Raises `ValueError` if no copy of it can be read."""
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
    text = json.dumps(content)
    for folder in reversed(_FOLDERS):
        atomic.write_text(store_folder / folder / name, text)


def delete_list(store_folder: Path, name: str) -> None:
    for folder in _FOLDERS:
        (store_folder / folder / name).unlink(missing_ok=True)


MANIFEST_NAME = "manifest.json"
_FORMAT_2_NAME = "published.json"


class Delivery(NamedTuple):
    """One version of one file."""

    name: str
    sha256: str
    """Of the file as it was delivered."""
    is_removed: bool = False
    is_set_aside: bool = False
    """It is not read, as the input's path no longer takes it in."""
    copy: str = ""
    """In the input's part of the archive, as `<the copy's digest>/<file>`; empty if there is none."""
    lacks_rows: bool = False
    """Some were erased or replaced, so the copy is read even while the file is there."""
    lacks_columns: bool = False
    made_under: str = ""
    """A digest of the erasures and settings that the copy obeys."""
    span: list[str] | None = None
    """Of an overwritten file, the first and the last local day that it still holds."""

    @property
    def digest(self) -> str:
        """Changes whenever the rows that are read do."""
        return self.copy_digest if self.lacks_rows else self.sha256

    @property
    def copy_digest(self) -> str:
        return self.copy.partition("/")[0]


@dataclass(frozen=True)
class Input:
    """What has been published of one section of the config."""

    folders: dict[str, list[Delivery]] = field(default_factory=dict)
    """By the folder that they came from. The last is the one in use."""
    config: dict[str, Any] | None = None
    """The settings that decided which rows were kept."""
    has_forgotten: bool = False
    """Whether `ems store forget` has taken a file off the list since then."""

    @property
    def in_use(self) -> list[Delivery]:
        latest = list(self.folders.values())[-1] if self.folders else []
        return [one for one in latest if not one.is_set_aside]

    @property
    def deliveries(self) -> list[Delivery]:
        return [one for listed in self.folders.values() for one in listed]


Manifest = dict[str, Input]


def read_manifest(store_folder: Path) -> Manifest:
    """As of the snapshot that is published. It is empty for a new store."""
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
    """The second list takes over at the moment when the next snapshot is published, even if we die then."""
    stored: dict[str, Any] = {"inputs": _plain(manifest)}
    if on_publishing is not None:
        stored |= {"next": _plain(on_publishing), "next_follows": published_name(store_folder) or ""}
    write_list(store_folder, MANIFEST_NAME, stored)
    (store_folder / "archive" / _FORMAT_2_NAME).unlink(missing_ok=True)


def listed_whole(archive: Path, source: str, name: str, sha256: str, *, is_removed: bool) -> Delivery:
    """A file of which only these facts are known. One that had been removed must have had a copy."""
    found = sorted((archive / source / sha256).glob("*"), key=lambda path: path.name != Path(name).name)
    copy = f"{sha256}/{found[0].name if found else Path(name).name}"
    return Delivery(name, sha256, is_removed, copy=copy if found or is_removed else "")


def folder_of(path: Path) -> Path:
    """The folder to which the names of an input's files are relative."""
    if path.suffix.lower() == ".gdb" or (path.suffix and not path.is_dir() and not glob.has_magic(str(path))):
        return path.parent
    found = next(part for part in (path, *path.parents) if part.exists() or not glob.has_magic(str(part)))
    return found.parent if found.is_file() else found


def _plain(manifest: Manifest) -> dict[str, Any]:
    return {
        source: vars(listed)
        | {"folders": {folder: [one._asdict() for one in own] for folder, own in listed.folders.items()}}
        for source, listed in manifest.items()
    }


def _input(folders: dict[str, list[dict[str, Any]]], **rest: Any) -> Input:
    listed = {folder: [Delivery(**one) for one in own] for folder, own in folders.items()}
    return Input(listed, **rest)


def _from_format_2(archive: Path) -> Manifest:
    """It was keyed by the path as spelled. Joining the spellings of a folder brings back what they lost."""
    manifest = {}
    for source, paths in atomic.read_json(archive / _FORMAT_2_NAME).items():
        folders: dict[str, list[Delivery]] = {}
        for path, files in paths.items():
            own = [listed_whole(archive, source, *file, is_removed=gone) for *file, gone in files]
            folder, names = str(folder_of(Path(path))), {one.name for one in own}
            earlier = [one for one in folders.pop(folder, []) if one.copy and one.name not in names]
            folders[folder] = [one._replace(is_set_aside=True) for one in earlier] + own
        manifest[source] = Input(folders)
    return manifest


# JOINED: Which of the files that were published are still part of an input, wherever its folder now is.


def earlier_folder(published: Input, folder: Path, present: Mapping[str, str]) -> str | None:
    """The folder of `published` that this one continues, given the digest of each file in it by name.

    There is none only where the path has been set to other data: to a folder of another name, which shares no
    file with an earlier folder that still has some of its own.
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
    """With names relative to `folder`, if the files have stayed and the path now starts above or below."""
    if earlier == folder or not (earlier in folder.parents or folder in earlier.parents):
        return deliveries
    renamed = [
        one._replace(name=Path(os.path.relpath(earlier / one.name, folder)).as_posix()) for one in deliveries
    ]
    return renamed if any(present.get(one.name) == one.sha256 for one in renamed) else deliveries


def is_left_out(name: str, path: Path, folder: Path, present: Mapping[str, str]) -> bool:
    """Whether the input's `path` would not take in a file of that name."""
    name = delivered_name(name)
    if name in present:
        return False
    if name.startswith("../") or (folder / name).exists():
        return True
    return path != folder and not fnmatch.fnmatchcase(PurePosixPath(name).name, path.name)
