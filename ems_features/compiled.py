"""Compiling kernels with Numba, behind a cache that cannot go stale.

Numba's own cache watches only the file that defines a kernel, so it would keep serving old machine code after
a change to a kernel called from another file. It also starts again for an edited comment, and fails for ever
on a damaged file. Ours has a folder for each version of all the source reached.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.extending import is_jitted, register_jitable

from ems_features.cache_folder import cache_root, read_cached, write_cached
from ems_features.source_digest import file_digest, is_ours, source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

COMPILER = f"numba{numba.__version__}-{sys.implementation.cache_tag}{sys.abiflags}"


def kernel(function: Function) -> Function:
    """Compile on first use. The kernel releases the GIL, so threads spread it over the cores."""
    return compile_cached(function)


def hot_kernel(function: Function) -> Function:
    """Like `kernel`, without reference counting, the main cost of small calls. It may allocate no array."""
    return compile_cached(function, _nrt=False)


def subkernel(function: Function) -> Function:
    """Mark a function to be inlined into the kernels that call it. It may allocate no array.

    It gets no wrapper for Python, which would be most of its compile time. Called from Python, it runs as
    plain Python.
    """
    return cast(Function, register_jitable(_nrt=False, forceinline=True)(function))


def compile_cached(
    function: Function, *signatures: Any, also_using: tuple[str, ...] = (), **options: Any
) -> Function:
    """`numba.njit`, cached by the source of the function's module and of the modules `also_using`."""
    compiled = numba.njit(nogil=True, **options)(function)
    if is_jitted(compiled):
        if Path(function.__code__.co_filename).is_file():
            compiled._cache = _KernelCache(function, also_using, options)
        for signature in signatures:
            compiled.compile(signature)
        if signatures:
            compiled.disable_compile()
    return cast(Function, compiled)


class _KernelCache(NullCache):  # type: ignore[misc]
    """Each file is written whole under a name of its own, so processes may fill the cache at once."""

    def __init__(self, function: Callable[..., Any], also_using: tuple[str, ...], options: object) -> None:
        self._function = function
        self._folder = "-".join(source_digest(module) for module in (function.__module__, *also_using))
        # The file may be a user's own, or have been edited since this process took its module's digest.
        own_file = file_digest(
            Path(function.__code__.co_filename), with_imports=not is_ours(function.__module__)
        )
        self._identity = (COMPILER, own_file, function.__module__, function.__qualname__, options)

    @property
    def cache_path(self) -> str:
        return str(cache_root() / self._folder)

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        target_context.refresh()
        if (stored := read_cached(self._name(signature, target_context.codegen()))) is None:
            return None
        # Two types may print alike, and so share a name. The other's class may be gone by now.
        try:
            stored_signature, payload = pickle.loads(stored)
        except (ImportError, AttributeError):
            return None
        return CompileResult._rebuild(target_context, *payload) if stored_signature == signature else None

    def save_overload(self, signature: Any, result: Any) -> None:
        # Lifted code and dynamic globals hold addresses in this process, so they cannot be cached.
        if not (result.lifted or result.library.has_dynamic_globals):
            write_cached(self._name(signature, result.codegen), dumps((signature, result._reduce())))

    def _name(self, signature: Any, codegen: Any) -> str:
        function, code = self._function, self._function.__code__
        key = [self._identity, str(signature), codegen.magic_tuple()]
        if "<" in function.__qualname__ or not is_ours(function.__module__):
            # The name of a closure or of a user's function need not be unique.
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
            key += [code.co_firstlineno, code.co_code, dumps(cells)]
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
        return f"{self._folder}/{function.__name__.strip('<>')}-{digest}"
