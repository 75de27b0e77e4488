"""The user's cache of compiled code: where it is, and reading and writing its files with a checksum."""

import fcntl
import hashlib
import logging
import os
import shutil
import tempfile
import uuid
from contextlib import suppress
from functools import cache
from multiprocessing.util import Finalize
from pathlib import Path

_TEMPORARY_PREFIX = "ems-features-cache-"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@cache
def cache_root() -> Path:
    """Return the cache's folder, creating it if necessary.

    Where it cannot be written, as for a service account without a home, a temporary folder that lasts as long
    as the process is used instead.
    """
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    root = Path(home, "ems-features")
    with suppress(OSError, RuntimeError):
        root = root.expanduser()
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
        return root
    _say_unwritable(root)
    try:
        temporary = _temporary_folder()
    except OSError:
        return Path(os.devnull, root.name)
    # Child processes then share the folder, and neither warn again nor remove it.
    os.environ["NUMBA_CACHE_DIR"] = str(temporary)
    (temporary / root.name).mkdir()
    return temporary / root.name


def read_cached(name: str) -> bytes | None:
    """Return a cached file's content; None if it is missing, or damaged as after a power cut."""
    try:
        stored = (cache_root() / name).read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == checksum else None


def write_cached(name: str, content: bytes) -> None:
    """Write a cache file atomically. A failure only warns, since it costs nothing but time."""
    path = cache_root() / name
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(exist_ok=True)
        partial.write_bytes(hashlib.sha256(content).digest() + content)
        partial.replace(path)
    except OSError:
        _say_unwritable(cache_root())
    finally:
        with suppress(OSError):
            partial.unlink()


_has_said = False


def _say_unwritable(root: Path) -> None:
    global _has_said
    if not _has_said:
        _has_said = True
        logging.getLogger(__name__).warning(
            "Cannot write to %s, so code is compiled anew each time, which can take minutes. "
            "Set XDG_CACHE_HOME or NUMBA_CACHE_DIR to a folder that you can write to.",
            root,
        )


def _temporary_folder() -> Path:
    """Create a temporary cache, locked while this process lives, and remove any that are unlocked."""
    for other in Path(tempfile.gettempdir()).glob(f"{_TEMPORARY_PREFIX}*"):
        with suppress(OSError):
            descriptor = _locked(other)
            shutil.rmtree(other, ignore_errors=True)
            os.close(descriptor)
    folder = Path(tempfile.mkdtemp(prefix=_TEMPORARY_PREFIX))
    os.set_inheritable(_locked(folder), True)
    # Unlike `atexit`, this also runs as a worker process ends, and never in a fork of the owner.
    Finalize(None, shutil.rmtree, (folder,), {"ignore_errors": True}, exitpriority=-100)
    return folder


def _locked(folder: Path) -> int:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor
