"""Running trainings and replays side by side. The simulator releases the GIL, so threads use the cores."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from ems_features.workers import usable_cores


@contextmanager
def thread_pool() -> Iterator[ThreadPoolExecutor]:
    """A pool of up to four threads. An error or an interrupt leaves it at once, cancelling queued work."""
    pool = ThreadPoolExecutor(min(usable_cores(), 4))
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
