"""Digests of values and of the user's files."""

import hashlib
import json
import time
from contextlib import suppress
from pathlib import Path

from pydantic_core import to_json

from ems_features.errors import InputError
from ems_features.ingest.formats.files import file_parts
from pipelines.support import atomic

# A file written again within the file system's tick would keep its stamp.
_SETTLED_AFTER_NS = 2_000_000_000


def value_digest(*parts: object) -> str:
    """A digest of values that pydantic can write as JSON."""
    return hashlib.sha256(to_json(parts)).hexdigest()[:32]


def file_sha256(path: Path) -> str:
    """The SHA-256 of a file's bytes, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class FileDigests:
    """A cache of files' digests, by size, inode, mtime and ctime. No program can set the ctime."""

    def __init__(self, store_folder: Path | None) -> None:
        """With no store, every file is read: damage on the disk changes none of those."""
        self._path = store_folder and store_folder / "cache" / "digests.json"
        self._known = {}
        with suppress(ValueError):
            self._known = atomic.read_json(self._path) if self._path else {}
        self._used: dict[str, list[str]] = {}

    def of(self, file: Path) -> str:
        """The file's SHA-256, or that of its parts' digests for a shapefile. Raises `InputError`."""
        digests = [self._of_part(part) for part in file_parts(file)]
        return digests[0] if len(digests) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()

    def save(self) -> None:
        """Store the digests that were used, for the next run."""
        if self._path and self._used != self._known:
            atomic.write_text(self._path, json.dumps(self._used))

    def forget(self) -> None:
        """Delete the stored digests."""
        if self._path:
            self._path.unlink(missing_ok=True)

    def _of_part(self, path: Path) -> str:
        try:
            status = path.stat()
            stamp = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"
            known_stamp, digest = self._used.get(str(path)) or self._known.get(str(path), ("", ""))
            if stamp != known_stamp:
                digest = file_sha256(path)
        except OSError as error:
            raise InputError(
                f"Cannot read {path}: {error.strerror}. Check its path and permissions."
            ) from None
        if time.time_ns() - status.st_ctime_ns > _SETTLED_AFTER_NS:
            self._used[str(path)] = [stamp, digest]
        return str(digest)
