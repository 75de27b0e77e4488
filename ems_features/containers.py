"""Containers for compiled searches: a binary min-heap in two arrays, and an array that grows."""

import numpy as np

from ems_features.arrays import Floats, Ints, Records
from ems_features.compiled import kernel, subkernel


@subkernel
def heap_push(keys: Floats, items: Ints, size: int, key: float, item: int) -> int:
    """Add an item to the heap in the first `size` slots, and return the new size. Room is not checked."""
    slot = size
    while slot > 0 and keys[(slot - 1) >> 1] > key:
        above = (slot - 1) >> 1
        keys[slot], items[slot] = keys[above], items[above]
        slot = above
    keys[slot], items[slot] = key, item
    return size + 1


@subkernel
def heap_pop(keys: Floats, items: Ints, size: int) -> int:
    """Remove the item with the least key, which is in slot 0, and return the new size."""
    size -= 1
    key, item = keys[size], items[size]
    slot, below = 0, 1
    while below < size:
        below += keys[below + 1] < keys[below]
        if keys[below] >= key:
            break
        keys[slot], items[slot] = keys[below], items[below]
        slot, below = below, 2 * below + 1
    keys[slot], items[slot] = key, item
    return size


@kernel
def doubled(array: Records) -> Records:
    """Return a copy of an array with room for as many elements again."""
    larger = np.empty(2 * len(array), array.dtype)
    for index in range(len(array)):
        larger[index] = array[index]
    return larger
