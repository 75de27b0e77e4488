"""Compiling the simulator ahead: at installation, or in a second process as a first run begins."""

import subprocess
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from ems_features.compiled import cache_root
from ems_features.source_digest import source_digest


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """If the process fails, nothing is lost: the run then compiles what it needs itself."""
    if _marker().exists():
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
    """Two processes that cache different versions of one kernel at once can mix up their files."""
    with _lock():
        pass


def _marker() -> Path:
    """Numba keeps a cache for each place and date of the source, so each installation has its own marker."""
    here = Path(__file__)
    installation = zlib.crc32(f"{here}{here.stat().st_mtime_ns}".encode())
    return cache_root() / f"rehearsed-{source_digest('models.policies.rehearsal')}-{installation:08x}"


def _lock() -> FileLock:
    return FileLock(_marker().with_suffix(".lock"))


if __name__ == "__main__":
    with _lock():
        from models.policies.rehearsal import rehearse

        rehearse()
        _marker().touch()
