"""Garbage collection, and returning freed memory to the system."""

import atexit
import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def release_memory() -> None:
    """Return freed memory to the system. Each allocator would otherwise keep its own for the whole run."""
    import pyarrow as pa

    gc.collect()
    pa.default_memory_pool().release_unused()
    # Only glibc has it.
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def reduce_garbage_collection() -> None:
    """Collect less often, for the whole process. Its imports make a million objects and no garbage."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


@contextmanager
def frozen_heap() -> Iterator[None]:
    """Exempt the existing objects from garbage collection, which makes each collection quick."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
