"""The archive's copies of input files. Each is stored in a folder that is named by its digest."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ems_features.errors import InputError
from ems_features.ingest.formats.files import file_parts
from pipelines.archive.manifest import Delivery, Manifest
from pipelines.support.digests import FileDigests
from warehouse.errors import StoreError
from warehouse.snapshots import flush


@dataclass(frozen=True)
class Copies:
    """Adds, checks and deletes the copies in one archive folder."""

    archive: Path
    digests: FileDigests

    def path(self, source: str, delivery: Delivery) -> Path:
        """Where the delivery's copy is stored, whether or not it exists."""
        return self.archive / source / delivery.copy

    def is_sound(self, source: str, delivery: Delivery) -> bool:
        """Whether the delivery's copy exists and still has its recorded digest."""
        path = self.path(source, delivery)
        return path.is_file() and self.digests.of(path) == delivery.copy_digest

    def require_sound(self, source: str, delivery: Delivery) -> None:
        """Raise `StoreError` if the delivery's copy is missing or damaged."""
        if not self.is_sound(source, delivery):
            raise StoreError(self.fault(source, delivery))

    def fault(self, source: str, delivery: Delivery) -> str:
        """The message for a missing or damaged copy, with its remedy."""
        path = self.path(source, delivery)
        state = "is damaged: its digest has changed" if path.exists() else "is missing"
        remedy = "The next run copies the file again."
        if delivery.is_removed:
            remedy = (
                "Put the original back in its folder, or run `ems store restore BACKUP`. To go on without "
                f'its rows, run `ems store forget {source} "{delivery.name}"`.'
            )
        return f"The store's copy of {delivery.name}, {path}, {state}. {remedy}"

    def add(self, source: str, delivery: Delivery, file: Path) -> None:
        """Copy `file` into the archive. Raises `InputError` if its digest is not the delivery's."""
        copy = self.path(source, delivery)
        with self.scratch() as folder:
            for part in file_parts(file):
                # A shapefile's other parts must have the same stem.
                name = copy.name if part == file else copy.stem + part.suffix
                shutil.copyfile(part, folder / name)
            if self.digests.of(folder / copy.name) != delivery.copy_digest:
                raise InputError(f"{file} is still being written. Run again when it is complete.")
            self.take(source, folder / copy.name)

    def take(self, source: str, file: Path) -> str:
        """Move a file from the `scratch` folder into the archive, and return its `Delivery.copy`."""
        folder = self.archive / source / self.digests.of(file)
        folder.mkdir(parents=True, exist_ok=True)
        # The main file moves last, since the copy counts as complete once that is there.
        for part in reversed(file_parts(file)):
            flush(part)
            part.replace(folder / part.name)
        flush(folder)
        flush(folder.parent)
        return f"{folder.name}/{file.name}"

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """An empty folder on the archive's disk, which is deleted afterwards."""
        folder = self.archive / "partial"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def prune(self, manifest: Manifest) -> None:
        """Delete the copies that are not listed, such as those of files that failed a check."""
        for part in (path for path in self.archive.glob("*") if path.is_dir()):
            listed = manifest[part.name].deliveries if part.name in manifest else []
            digests = {one.copy_digest for one in listed}
            for folder in part.iterdir():
                if folder.name not in digests:
                    shutil.rmtree(folder) if folder.is_dir() else folder.unlink()
