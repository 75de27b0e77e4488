"""The files behind each input: those in its folder now, and the store's copies of those since removed.

`archive/published.json` lists, for each input and each path that it has had, the files last published. Only
those outlive their removal, so that taking away a file that failed a check is enough to mend the run.
"""

import glob
import json
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ems_features.errors import InputError
from ems_features.ingest.files import file_order, file_parts, find_files
from ems_features.ingest.settings import GrowingSettings, SourceSettings
from pipelines import atomic
from pipelines.digests import FileDigests


@dataclass(frozen=True)
class SourceFile:
    name: str
    """Relative to the input's folder."""
    path: Path
    digest: str
    is_removed: bool = False


class SourceFiles:
    """What one look at the user's folders and the store's archive shows."""

    def __init__(self, store_folder: Path) -> None:
        self.digests = FileDigests(store_folder)
        self._archive = store_folder / "archive"
        self._manifest = atomic.read_json(self._archive / "published.json")

    def of(self, source: str, settings: SourceSettings) -> list[SourceFile]:
        try:
            found = find_files(settings.path, source)
        except InputError:
            # An emptied folder is no mistake, but one that is not there may be a disk that is not mounted.
            if _folder(settings.path).is_dir() and (removed := self._removed(source, settings, [])):
                return removed
            raise
        present = [SourceFile(name, path, self.digests.of(path)) for name, path in found.items()]
        files = present + self._removed(source, settings, present)
        return sorted(files, key=lambda file: file_order(file.name))

    def published(self, source: str) -> list[tuple[str, str, bool]]:
        """The name and digest of each file last published, and whether it had been removed."""
        origins = list(self._manifest.get(source, {}).values())
        return [(name, digest, is_removed) for name, digest, is_removed in origins[-1]] if origins else []

    def copy_in(self, source: str, settings: SourceSettings, files: Sequence[SourceFile]) -> None:
        """Keep a copy of each file that the store lacks, in case it is removed."""
        for file in files if _keeps_removed(settings) else ():
            copy = self._copy_of(source, file.name, file.digest)
            if copy.exists():
                continue
            partial = self._archive / "partial"
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir(parents=True)
            for part in file_parts(file.path):
                shutil.copyfile(part, partial / part.name)
            if self.digests.of(partial / copy.name) != file.digest:
                raise InputError(f"{file.path} is still being written. Run again when it is complete.")
            copy.parent.mkdir(parents=True, exist_ok=True)
            # The file itself last: with it there, the copy counts as whole.
            for part in sorted(partial.iterdir(), key=lambda part: part.name == copy.name):
                part.replace(copy.parent / part.name)

    def record(self, inputs: Mapping[str, tuple[SourceSettings, Sequence[SourceFile]]]) -> None:
        """Note these as published, and delete the copies that nothing lists any more."""
        for source, (settings, files) in inputs.items():
            origins = self._manifest.setdefault(source, {})
            origins.pop(self._origin(source, settings, files), None)
            origins[str(settings.path)] = [[file.name, file.digest, file.is_removed] for file in files]
        atomic.write_text(self._archive / "published.json", json.dumps(self._manifest))
        for source, origins in self._manifest.items():
            listed = {digest for files in origins.values() for _, digest, _ in files}
            for folder in (self._archive / source).glob("*"):
                if folder.name not in listed:
                    shutil.rmtree(folder, ignore_errors=True)

    def _origin(self, source: str, settings: SourceSettings, files: Sequence[SourceFile]) -> str | None:
        """The path under which this input was published: its own or, if moved, one with a file of it."""
        origins: dict[str, Any] = self._manifest.get(source, {})
        if str(settings.path) in origins:
            return str(settings.path)
        here = {(file.name, file.digest) for file in files}
        gone = (path for path in origins if not _folder(Path(path)).exists())
        return next((path for path in gone if any(tuple(row[:2]) in here for row in origins[path])), None)

    def _removed(self, source: str, settings: SourceSettings, present: list[SourceFile]) -> list[SourceFile]:
        origin = self._origin(source, settings, present)
        if origin is None or not _keeps_removed(settings):
            return []
        names, digests = {file.name for file in present}, {file.digest for file in present}
        return [
            SourceFile(name, copy, digest, is_removed=True)
            for name, digest, _ in self._manifest[source][origin]
            if name not in names
            and digest not in digests
            and (copy := self._copy_of(source, name, digest)).exists()
        ]

    def _copy_of(self, source: str, name: str, digest: str) -> Path:
        return self._archive / source / digest / Path(name).name


def _keeps_removed(settings: SourceSettings) -> bool:
    is_many = not settings.path.is_file() and settings.path.suffix.lower() != ".gdb"
    return isinstance(settings, GrowingSettings) and settings.removed_files == "keep" and is_many


def _folder(path: Path) -> Path:
    """The path itself or, for a glob, the folder in which it looks."""
    return next(part for part in (path, *path.parents) if part.exists() or not glob.has_magic(str(part)))
