"""Writing files atomically, so that a reader finds the old content or the new, and never a part."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ems_features.errors import InputError
from warehouse.access import private_files


@private_files()
def write_text(path: Path, text: str) -> None:
    """Replace a file atomically. Only its owner may read it, as with every private file in a store."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with partial.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_json(path: Path) -> dict[str, Any]:
    """The file's JSON object; empty if there is no such file."""
    return dict(json.loads(path.read_bytes())) if path.exists() else {}


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path of the same name, whose file replaces `path` once it is complete."""
    try:
        # A folder of its own, since two commands may write one file, and GDAL leaves journals beside it.
        with tempfile.TemporaryDirectory(prefix=".ems-partial-", dir=path.parent) as folder:
            partial = Path(folder) / path.name
            yield partial
            with partial.open("rb") as written:
                os.fsync(written.fileno())
            partial.replace(path)
    except OSError as error:
        raise cannot_write(path, error.strerror or error) from None


def cannot_write(path: Path, cause: object) -> InputError:
    """The error to raise for an output file that could not be written."""
    return InputError(f"Cannot write {path}: {cause}. Check its folder, or choose another file.")
