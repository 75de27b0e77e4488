"""Compiling the simulator in advance: at installation, or in a second process as a first run begins."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from ems_features.cache_folder import cache_root
from ems_features.compiled import COMPILER
from ems_features.source_digest import source_digest


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Compile the simulator in a second process. If that fails, the run compiles what it needs itself."""
    if not os.access(cache_root(), os.W_OK) or _marker().exists():
        yield
        return
    # From our own root, where nothing of the user's can shadow our packages.
    root, quiet = Path(__file__).parent.parent, subprocess.DEVNULL
    with subprocess.Popen([sys.executable, "-m", __name__], cwd=root, stdout=quiet, stderr=quiet) as process:
        try:
            yield
        finally:
            process.terminate()


def wait_for_compiler() -> None:
    """Wait for any process that is compiling the simulator, rather than compile the same kernels again."""
    with suppress(OSError), _lock():
        pass


def _marker() -> Path:
    return cache_root() / f"warmed-up-{source_digest('models.policies.warm_up')}-{COMPILER}"


def _lock() -> FileLock:
    return FileLock(f"{_marker()}.lock")


if __name__ == "__main__":
    with _lock():
        from models.policies.warm_up import warm_jit_cache

        warm_jit_cache()
        _marker().touch()
