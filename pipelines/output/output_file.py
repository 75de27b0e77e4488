"""Writing a file that the user asked for, so that it is whole or not there."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ems_features.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A place to write to, with the same name. What is written there replaces `path` once it is complete."""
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
    return InputError(f"Cannot write {path}: {cause}. Check its folder, or choose another file.")
