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
    return hashlib.sha256(to_json(parts)).hexdigest()[:32]


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class FileDigests:
    """Reads a file again only when its stamp has changed. That holds the ctime, which no program can set."""

    def __init__(self, store_folder: Path | None) -> None:
        """With no store, nothing is remembered: decay of the disk changes no stamp."""
        self._path = store_folder and store_folder / "cache" / "digests.json"
        self._known = {}
        with suppress(ValueError):
            self._known = atomic.read_json(self._path) if self._path else {}
        self._used: dict[str, list[str]] = {}

    def of(self, file: Path) -> str:
        digests = [self._of_part(part) for part in file_parts(file)]
        return digests[0] if len(digests) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()

    def save(self) -> None:
        if self._path and self._used != self._known:
            atomic.write_text(self._path, json.dumps(self._used))

    def forget(self) -> None:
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
