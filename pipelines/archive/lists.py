"""The archive's lists are written twice: without one, nothing says which copies count, or what was erased."""

import json
from pathlib import Path
from typing import Any

from pipelines import atomic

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
