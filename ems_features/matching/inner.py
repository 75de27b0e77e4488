"""What keeps the matcher's many small kernels cheap."""

from typing import cast

import numpy as np

from ems_features.compiled import Function, compile_cached


def inner_kernel(function: Function) -> Function:
    """A `hot_kernel` that only other kernels may call, and into which it is inlined.

    It compiles faster without an entry from Python, and inlining spares copying tuples of arrays.
    """
    return compile_cached(
        function,
        _nrt=False,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        forceinline=True,
        error_model="numpy",
    )


# Given a plain literal, Numba compiles each callee once more for that very value.
NONE = cast(int, np.int64(-1))
ZERO = cast(int, np.int64(0))
