"""Experience replay, for the Q-learners."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class ReplayBuffer:
    """The latest `capacity` transitions. Each field is an array with a row for each transition."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._added = capacity, 0
        self._fields: dict[str, NDArray[Any]] = {}

    def __len__(self) -> int:
        return min(self._added, self._capacity)

    def add(self, **fields: NDArray[Any]) -> None:
        """Store transitions, given as one array per field. The oldest are overwritten when it is full."""
        count = min(len(next(iter(fields.values()))), self._capacity)
        rows = (self._added + np.arange(count)) % self._capacity
        for name, values in fields.items():
            if name not in self._fields:
                self._fields[name] = np.zeros((self._capacity, *values.shape[1:]), values.dtype)
            self._fields[name][rows] = values[len(values) - count :]
        self._added += count

    def sample(self, count: int, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        """Draw `count` transitions uniformly, with replacement."""
        rows = rng.integers(len(self), size=count)
        return {name: values[rows] for name, values in self._fields.items()}
