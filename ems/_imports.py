"""Keeps a user's own `models`, `pipelines` or `warehouse` from being taken for ours."""

import importlib.util
import sys
from pathlib import Path

_ROOT = Path(__file__).resolve().parent.parent
_PACKAGES = ("ems_features", "models", "pipelines", "warehouse")


def _shadowed_packages() -> dict[str, str]:
    """Return, for each of our packages that another of the same name hides, where that other one is."""
    found = {}
    for name in _PACKAGES:
        spec = importlib.util.find_spec(name)
        if spec and not (spec.origin and Path(spec.origin).resolve().parent.parent == _ROOT):
            found[name] = spec.origin or next(iter(spec.submodule_search_locations or ()), name)
    return found


def prefer_our_packages() -> None:
    """Put our packages first on `sys.path` if any is hidden. Only the `ems` command may do so."""
    if _shadowed_packages():
        sys.path.insert(0, str(_ROOT))


def require_our_packages() -> None:
    """Raise `ImportError` if a user's package hides one of ours. Their `sys.path` is left alone."""
    for name, place in _shadowed_packages().items():
        raise ImportError(
            f"Your `{name}` at {place} shadows the package of that name in ems-features. "
            "Rename it, or run Python from another folder."
        )


def is_command() -> bool:
    """Whether this process is `ems` or `python -m ems`, and not a user's program."""
    return Path(sys.argv[0]).stem in ("ems", "-m")
