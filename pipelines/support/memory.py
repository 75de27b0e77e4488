"""When memory is collected and given back."""

import atexit
import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def release_memory() -> None:
    """The allocators would otherwise keep freed memory from each other for the whole run."""
    import pyarrow as pa

    gc.collect()
    pa.default_memory_pool().release_unused()
    # Only glibc has it.
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def collect_seldom() -> None:
    """For a process of our own. Its imports make a million objects, and none of them is garbage."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


@contextmanager
def sparing_older_objects() -> Iterator[None]:
    """Collections look only at what is made inside, and so take moments."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
