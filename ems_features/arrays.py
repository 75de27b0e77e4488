"""Names for the array types used throughout, and the dtype of the records that kernels work on."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Texts: TypeAlias = NDArray[Any]
Records: TypeAlias = NDArray[Any]
Shapes: TypeAlias = NDArray[Any]


def record_dtype(**fields: DTypeLike) -> np.dtype[np.void]:
    """Return a structured dtype with these fields in this order, aligned like a C struct."""
    return np.dtype(list(fields.items()), align=True)
