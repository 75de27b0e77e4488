"""A quick stand-in for the Numba type of a tuple of arrays.

Working that type out, and hashing it, takes longer than simulating a day. Compiled entry points are therefore
looked up by layout, and called without Numba's own dispatch.
"""

from typing import Any

import numba
import numpy as np


class Layout:
    """Equal for two values only if Numba gives them the same type."""

    def __init__(self, value: Any) -> None:
        self._example = value
        self._key = _describe(value)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key == other._key

    def numba_type(self) -> Any:
        """The value's Numba type, which is slow to work out."""
        return numba.typeof(self._example)


def _describe(value: Any) -> object:
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable
    return (type(value), *map(_describe, value)) if isinstance(value, tuple) else type(value)
