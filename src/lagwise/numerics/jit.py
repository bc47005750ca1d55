"""The one policy for compiling kernels."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough to vectorise sums. Full fastmath would assume that NaN and minus infinity never occur.
_REORDER_SUMS = {"reassoc", "contract", "nsz", "arcp"}


class _ForgivingCache(FunctionCache):
    """A cache is a saving of time, so one that is damaged or full must not stop the work."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()  # so that the next save starts a sound index
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception as error:
            logging.getLogger("lagwise").debug("A compiled kernel could not be cached: %s", error)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(**options)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        with suppress(RuntimeError):  # no writable cache folder
            compiled._cache = _ForgivingCache(function)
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
    return register_jitable(error_model="numpy")(function)


def vector_helper(function: Function) -> Function:
    """Part of a kernel, with reordered sums and no reference counting. It must not allocate arrays."""
    return register_jitable(error_model="numpy", fastmath=_REORDER_SUMS, _nrt=False)(function)


class _FirstCompilation(event.Listener):
    """Numba sends this event only when its disk cache misses."""

    announced = False

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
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


event.register("numba:compile", _FirstCompilation())
