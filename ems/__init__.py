"""The public Python surface of ems-features. Everything outside this list is private."""

import importlib
import sys
from typing import TYPE_CHECKING

from ems._imports import is_command, require_our_packages

if sys.platform == "win32":
    # The store relies on POSIX file locks, permissions and symbolic links.
    _refusal = "ems-features does not run on Windows. Install it inside WSL, which `wsl --install` sets up."
    raise SystemExit(_refusal) if is_command() else ImportError(_refusal)

if TYPE_CHECKING:
    from ems._api import evaluate_policy, make_env
    from ems._features import get_features
    from ems._recommend import recommend
    from ems_features.errors import InputError
    from models.evaluation.view import View

__all__ = ["InputError", "View", "evaluate_policy", "get_features", "make_env", "recommend"]

# Loaded on use, as the `ems` command imports this package too and must start quickly.
_MODULES = {
    "InputError": "ems_features.errors",
    "View": "models.evaluation.view",
    "evaluate_policy": "ems._api",
    "get_features": "ems._features",
    "make_env": "ems._api",
    "recommend": "ems._recommend",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'ems' has no attribute {name!r}; it offers {', '.join(__all__)}")
    require_our_packages()
    globals()[name] = getattr(importlib.import_module(_MODULES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
