"""The one policy for compiling kernels."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

from lagwise.numerics.compiling import compilers
from lagwise.numerics.compiling.linking import let_kernels_call

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough to vectorise sums. Full fastmath would assume that NaN and minus infinity never occur.
_REORDER_SUMS = {"reassoc", "contract", "nsz", "arcp"}


class _ForgivingCache(FunctionCache):
    """A cache is a saving of time, so one that is damaged or full must not stop the work."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()  # so that the next save starts a sound index
            return None
        # Two processes that save at once can leave one's code under the other's name.
        mixed_up = found is not None and isinstance(signature, tuple) and found.signature.args != signature
        return None if mixed_up else found

    def lacks(self, signature: Any, context: Any) -> bool:
        """Whether the kernel is known to be absent. Unlike a load, this does not wait for the compiler."""
        try:
            return self._index_key(signature, context.codegen()) not in self._cache_file._load_index()
        except Exception:
            return False

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception as error:
            logging.getLogger("lagwise").debug("A compiled kernel could not be cached: %s", error)


def _compile_in_turn(dispatcher: Any, signature: Any) -> Any:
    """In a pool of tasks, another process may do the work. Numba then finds it in the cache."""
    pool, function, usual = compilers.current.get(), dispatcher.py_func, type(dispatcher).compile
    if pool is None or global_compiler_lock.is_locked():  # by this thread, for a kernel that calls this one
        return usual(dispatcher, signature)
    with pool.turn_at(function.__module__, function.__qualname__):
        if signature not in dispatcher.overloads and dispatcher._cache.lacks(signature, dispatcher.targetctx):
            _FIRST_COMPILATION.announce(dispatcher)
            pool.compile(function.__module__, function.__qualname__, signature, numba.config.CACHE_DIR)
        return usual(dispatcher, signature)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(**options)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        with suppress(RuntimeError):  # no writable cache folder
            compiled._cache = _ForgivingCache(function)
            compiled.compile = partial(_compile_in_turn, compiled)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile on first call, without the GIL, and cache on disk.

    The cache misses edits to a callee in another file, so keep a kernel with its callees.
    """
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered so that loops use vector instructions."""
    return _compile(function, fastmath=_REORDER_SUMS)


def helper(function: Function) -> Function:
    """Part of a kernel. It gets no Python entry point, which saves compile time."""
    let_kernels_call(function, error_model="numpy")
    return function


def vector_helper(function: Function) -> Function:
    """Part of a kernel, with reordered sums and no reference counting. It must not allocate arrays."""
    let_kernels_call(function, error_model="numpy", fastmath=_REORDER_SUMS, _nrt=False)
    return function


class _FirstCompilation(event.Listener):
    """Numba sends this event only when its disk cache misses."""

    announced = False

    def on_start(self, compilation: Any) -> None:
        self.announce(compilation.data["dispatcher"])

    def announce(self, dispatcher: Any) -> None:
        if not self.announced and (dispatcher.py_func.__module__ or "").startswith("lagwise."):
            self.announced = True
            outlook = (
                "Later runs start faster."
                if dispatcher.stats.cache_path
                else "No cache can be written, so every run compiles. Set NUMBA_CACHE_DIR to a writable folder."
            )
            logging.getLogger("lagwise").info("Compiling for this machine. %s", outlook)

    def on_end(self, compilation: Any) -> None:
        """Only the start is worth a message."""


_FIRST_COMPILATION = _FirstCompilation()
event.register("numba:compile", _FIRST_COMPILATION)
