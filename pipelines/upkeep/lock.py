"""Runs and the care of a store take turns: two at once could publish tables built from different inputs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from filelock import FileLock, Timeout

from warehouse.store import Store


@contextmanager
def holding(store: Store, on_waiting: Callable[[], None] = lambda: None) -> Iterator[None]:
    store.create_folder()
    turn = FileLock(store.folder / "run.lock", mode=0o600)
    try:
        turn.acquire(blocking=False)
    except Timeout:
        on_waiting()
        turn.acquire()
    try:
        yield
    finally:
        turn.release()
