"""Where independent pieces of work are done: on how many threads, and in this process or elsewhere."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")


class Workers:
    """Runs tasks one after another in this process. A subclass may run them on a cluster."""

    is_remote = False

    def map(
        self, function: Callable[[Shared, Item], Result], items: Iterable[Item], shared: Shared
    ) -> Iterator[Result]:
        """`function(shared, item)` for each item, in order; items are drawn only as they are needed.

        The function must be a module's own, all values must pickle, and none may touch a file.
        It may be run twice, or on several threads at once, so it must leave `shared` as it finds it.
        """
        return (function(shared, item) for item in items)

    def close(self) -> None:
        """Release whatever the workers hold, once the run has ended."""


def usable_cores() -> int:
    """The cores that this process may run on, which in a container can be fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
