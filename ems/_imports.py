"""Keeps a user's own `models`, `pipelines` or `warehouse` from being taken for ours."""

import importlib.util
import sys
from pathlib import Path

_ROOT = Path(__file__).resolve().parent.parent
_PACKAGES = ("ems_features", "models", "pipelines", "warehouse")


def shadowed_packages() -> dict[str, str]:
    """Those of our packages for which Python would import something else, and where that is."""
    found = {}
    for name in _PACKAGES:
        spec = importlib.util.find_spec(name)
        if spec and not (spec.origin and Path(spec.origin).resolve().parent.parent == _ROOT):
            found[name] = spec.origin or next(iter(spec.submodule_search_locations or ()), name)
    return found


def prefer_our_packages() -> None:
    """For the `ems` command, which owns its process."""
    if shadowed_packages():
        sys.path.insert(0, str(_ROOT))


def require_our_packages() -> None:
    """For a user's program, whose imports are not ours to rearrange."""
    for name, place in shadowed_packages().items():
        raise ImportError(
            f"Your `{name}` at {place} shadows the package of that name in ems-features. "
            "Rename it, or run Python from another folder."
        )


def is_command() -> bool:
    """Whether this process is `ems` or `python -m ems`, and not a user's program."""
    return Path(sys.argv[0]).stem in ("ems", "-m")
