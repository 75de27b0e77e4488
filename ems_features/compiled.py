"""Compiling kernels with Numba, behind a cache that cannot go stale.

Numba's own cache watches only the file that defines a kernel, so it would keep serving old machine code after
a change to a kernel called from another file. Ours has a folder for each version of all the source reached.
"""

import os
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from ems_features.source_digest import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba takes a kernel's folder from a global, and threads may declare kernels at once.
_CHOOSING_FOLDER = threading.RLock()


def kernel(function: Function) -> Function:
    """Compile on first use. The kernel releases the GIL, so threads spread it over the cores."""
    return compile_cached(function)


def hot_kernel(function: Function) -> Function:
    """A kernel that allocates no array, and so can skip reference counting: the main cost of small calls."""
    return compile_cached(function, _nrt=False)


def subkernel(function: Function) -> Function:
    """A part of hot kernels. It has no wrapper for Python, which is most of the time to compile."""
    return cast(Function, register_jitable(_nrt=False, forceinline=True)(function))


def compile_cached(
    function: Function, *signature: Any, also_using: tuple[str, ...] = (), **options: Any
) -> Function:
    """`numba.njit`, cached by the source of the function's module and of the modules `also_using`."""
    version = "-".join(source_digest(module) for module in (function.__module__, *also_using))
    with _CHOOSING_FOLDER:
        usual_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(cache_root() / version)
        try:
            return cast(Function, numba.njit(*signature, cache=True, nogil=True, **options)(function))
        finally:
            numba.config.CACHE_DIR = usual_folder


@cache
def cache_root() -> Path:
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    try:
        root = Path(home).expanduser() / "ems-features"
        root.mkdir(parents=True, exist_ok=True)
        if os.access(root, os.W_OK):
            return root
    except (OSError, RuntimeError):
        pass
    # A service account may have no home to write to.
    return Path(tempfile.mkdtemp(prefix="ems-features-"))
