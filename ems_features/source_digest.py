"""A digest of a module's source and of all the project's source it imports.

It is the version of a stage's code, and of a compiled kernel's.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parent.parent
_OURS = r"(?:ems_features|models|pipelines|warehouse)(?:\.\w+)*"
_IMPORT = re.compile(rf"^\s*(?:from ({_OURS}) import (\([^)]*\)|.*)|import ({_OURS}))", re.MULTILINE)


@cache
def source_digest(module: str, *, without: frozenset[str] = frozenset()) -> str:
    """Changes when the module, or any of ours that it reaches other than through `without`, changes."""
    reached: set[str] = set()
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in reached and name not in without and _source(name) is not None:
            reached.add(name)
            pending.extend(_imports(name))
    digest = hashlib.sha256()
    for name in sorted(reached):
        digest.update(f"{name}\0{_source(name)}\0".encode())
    return digest.hexdigest()[:16]


@cache
def _source(module: str) -> str | None:
    stem = _ROOT.joinpath(*module.split("."))
    for path in (stem.with_suffix(".py"), stem / "__init__.py"):
        if path.is_file():
            return path.read_text(encoding="utf-8")
    return None


@cache
def _imports(module: str) -> list[str]:
    """Every name imported may be a submodule; those that are not have no source and drop out."""
    found = []
    for package, names, plain in _IMPORT.findall(_source(module) or ""):
        found += [plain] if plain else [package, *(f"{package}.{name}" for name in re.findall(r"\w+", names))]
    return found
