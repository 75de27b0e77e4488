"""What runs on a Dask worker.

Values travel as our own pickles. Dask would look for tasks inside tuples and lists, and may hand over
read-only arrays, for which Numba compiles everything anew.
"""

import pickle
import sys
import threading
from functools import cache
from importlib import metadata
from typing import Any

from filelock import FileLock

from ems_features.source_digest import source_digest

# Those whose version could change a result, or how a value is pickled.
_LIBRARIES = ("numba", "numpy", "pandas", "pyarrow", "scikit-learn", "scipy", "shapely", "torch", "tzdata")
_ONLY_COMPILES = frozenset({"models.policies.warm_up"})


class OtherCodeError(Exception):
    """The worker's code is not the run's. The argument is the worker's `code_in_use`."""


@cache
def code_in_use(module: str) -> dict[str, str]:
    """The versions of the code and libraries behind a module, as this process first loaded them."""
    return {
        "ems-features code": source_digest(module)[:8] + source_digest(__name__, without=_ONLY_COMPILES)[:8],
        "Python": f"{sys.version_info.major}.{sys.version_info.minor}",
        **{name: metadata.version(name).partition("+")[0] for name in _LIBRARIES},
    }


class SharedTask:
    """A function and what all its items share. A worker unpacks it once, for all its threads."""

    def __init__(self, packed: bytes, module: str, code: dict[str, str]) -> None:
        self._packed, self._module, self._code = packed, module, code
        self._lock = threading.Lock()
        self._content: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedTask, (self._packed, self._module, self._code)

    def __sizeof__(self) -> int:
        """Dask weighs this before it moves a task to another worker."""
        return len(self._packed)

    def unpacked(self) -> Any:
        """The function and its shared value. Raises `OtherCodeError` if this worker's code differs."""
        # Checked here too, since a worker may join after the run has looked at the others.
        if code_in_use(self._module) != self._code:
            raise OtherCodeError(code_in_use(self._module))
        with self._lock:
            if self._content is None:
                if self._module.startswith("models."):
                    _compile_simulator()
                self._content = pickle.loads(self._packed)
        return self._content


@cache
def _compile_simulator() -> None:
    """Compile under a lock, since two workers that cache kernels at once can mix up their files."""
    from ems_features.cache_folder import cache_root
    from models.policies.warm_up import warm_jit_cache

    with FileLock(cache_root() / "workers.lock"):
        warm_jit_cache()


def own_copy(shared_task: SharedTask) -> SharedTask:
    """Give the task a key for each worker. Dask would drop a worker's copy of a common key between items."""
    return shared_task


def run_item(shared_task: SharedTask, packed_item: bytes) -> bytes:
    """Apply the shared function to one pickled item, and return the pickled result."""
    function, shared = shared_task.unpacked()
    return pickle.dumps(function(shared, pickle.loads(packed_item)))
