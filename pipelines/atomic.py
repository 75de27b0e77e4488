"""Writing small files so that a reader, or a run after a crash, finds the old text or the new."""

import json
import os
from pathlib import Path
from typing import Any

from warehouse.access import private_files


def write_text(path: Path, text: str) -> None:
    """The file is its owner's alone, as all in a store are."""
    with private_files():
        _write_text(path, text)


def _write_text(path: Path, text: str) -> None:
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
    """Empty if there is no such file yet."""
    return dict(json.loads(path.read_bytes())) if path.exists() else {}
