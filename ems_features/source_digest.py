"""A digest of what a module does, and all the project's source that it imports.

It is the version of a stage's code, and of a compiled kernel's. It is taken from the syntax tree without
docstrings, so comments and layout have no say, and no stage's output may depend on a docstring.
"""

import ast
import hashlib
import json
import sys
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

from ems_features.cache_folder import read_cached, write_cached

_ROOT = Path(__file__).parent.parent
_OURS = ("ems_features", "models", "pipelines", "warehouse")


class _Code(NamedTuple):
    digest: str
    imports: list[str]
    """Every name imported may be a submodule; those that are not have no source and drop out."""


@cache
def source_digest(module: str, *, without: frozenset[str] = frozenset()) -> str:
    """Return a digest of a module and of all that it imports of ours, not following `without`."""
    reached: dict[str, str] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in reached and name not in without and (code := _module_code(name)):
            reached[name] = code.digest
            pending.extend(code.imports)
    return _digest(json.dumps(reached, sort_keys=True).encode())[:16]


def file_digest(path: Path, *, with_imports: bool = False) -> str:
    """Return a digest of any Python file as it is now; `with_imports`, also of our code that it imports."""
    code = _code(path.read_bytes())
    imported = [source_digest(name) for name in code.imports if with_imports and is_ours(name)]
    return "-".join([code.digest, *imported])


def is_ours(module: str) -> bool:
    """Return whether a dotted module name is in one of the packages that the digests cover."""
    return module.partition(".")[0] in _OURS


@cache
def _module_code(module: str) -> _Code | None:
    stem = _ROOT.joinpath(*module.split("."))
    path = next((path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()), None)
    if path is None:
        return None
    code = _code(path.read_bytes())
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    names = (resolve_name(name, package) for name in code.imports)
    return _Code(code.digest, [name for name in names if is_ours(name)])


@cache
def _code(source: bytes) -> _Code:
    """Return a file's digest and imports, cached on disk: parsing every file would cost each run a second."""
    name = f"sources/{_digest(_own_version() + source)}"
    if kept := read_cached(name):
        return _Code(*json.loads(kept))
    tree = ast.parse(source)
    code = _Code(_digest(ascii(_normalised(tree)).encode()), sorted(set(_imports(tree))))
    write_cached(name, json.dumps(code).encode())
    return code


@cache
def _own_version() -> bytes:
    return sys.version.encode() + Path(__file__).read_bytes()


def _normalised(node: object) -> object:
    """Return a syntax tree as plain data, without the empty fields that vary between Python versions."""
    if isinstance(node, list):
        return [_normalised(item) for item in node if not _does_nothing(item)]
    if isinstance(node, ast.Constant):
        return (node.value,)
    if isinstance(node, ast.AST):
        fields = ((name, _normalised(value)) for name, value in ast.iter_fields(node))
        return type(node).__name__, {name: value for name, value in fields if value not in (None, [])}
    return node


def _does_nothing(node: object) -> bool:
    """Return whether a statement is a docstring of any kind, `pass` or `...`."""
    return isinstance(node, ast.Pass) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))


def _imports(tree: ast.Module) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield (package := "." * node.level + (node.module or ""))
            yield from (f"{package}{'.' if node.module else ''}{alias.name}" for alias in node.names)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
