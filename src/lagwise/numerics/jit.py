"""The decorators through which every compiled function in lagwise goes to Numba.

A *kernel* is called from Python. It compiles on its first call, releases the GIL, and is kept on disk by
`kernel_cache`. A *helper* is called from kernels, and stays an ordinary function when Python calls it.

Numba optimises a helper once by itself and once more inside each function above it, so a deep chain of helpers is
slow to compile. Keep kernels shallow, and leave to NumPy whatever is not in a hot loop.
"""

import logging
import threading
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import overload, register_jitable

from lagwise.numerics import kernel_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives infinity or NaN, as in NumPy, which spares a test at every division.
_EXACT: dict[str, Any] = {"error_model": "numpy"}
# Enough to vectorise sums. Full fastmath would assume that NaN and minus infinity never occur.
_REORDERED_SUMS = _EXACT | {"fastmath": {"reassoc", "contract", "nsz", "arcp"}}

_setting_up = threading.Lock()


class _CompiledKernel:
    """Calls the compiled form of a function. The disk is not touched until the first call."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options | {"nogil": True}
        self._dispatcher: Any = None
        self._folder: Path | None = None
        self._n_misses = 0

    def _set_up(self) -> None:
        """Numba reads its cache folder as it decorates a function, so ours is named for that moment only."""
        self._folder = kernel_cache.checked_folder(
            f"{self._function.__module__}.{self._function.__qualname__}"
        )
        if self._folder is None:
            self._give_up_cache()
            return
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(self._folder)
        try:
            self._dispatcher = numba.njit(cache=True, **self._options)(self._function)
        except RuntimeError:  # the function has no source file, as in a frozen program
            self._give_up_cache()
        finally:
            numba.config.CACHE_DIR = usual

    def _give_up_cache(self) -> None:
        self._dispatcher, self._folder = numba.njit(**self._options)(self._function), None

    def _record_new_files(self) -> None:
        """Numba writes to the folder only when its cache misses."""
        n_misses = self._dispatcher.stats.cache_misses.total()
        if n_misses > self._n_misses and self._folder is not None:
            self._n_misses = n_misses
            kernel_cache.record_checksum(self._folder)

    def call(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if self._dispatcher is None:
            with _setting_up:
                if self._dispatcher is None:
                    self._set_up()
        try:
            return self._dispatcher(*arguments, **keywords)
        except OSError:  # kernels use no files, so the cache failed before the kernel ran, as on a full disk
            self._give_up_cache()
            return self._dispatcher(*arguments, **keywords)
        finally:
            self._record_new_files()


def _as_kernel(function: Function, options: dict[str, Any]) -> Function:
    if numba.config.DISABLE_JIT:
        return function
    compiled = _CompiledKernel(function, options)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return compiled.call(arguments, keywords)

    # Another kernel that calls this one compiles it as a helper.
    overload(call, jit_options=options, strict=False)(lambda *arguments, **keywords: function)
    return cast(Function, call)


def kernel(function: Function) -> Function:
    """Make a function that compiles on its first call. Its plain Python form is its `__wrapped__`."""
    return _as_kernel(function, _EXACT)


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered so that loops can use vector instructions."""
    return _as_kernel(function, _REORDERED_SUMS)


def lean_kernel(function: Function) -> Function:
    """As `kernel`, for a kernel that allocates no arrays. Its helpers inherit that.

    It then needs no reference counts, which cost time to compile and to run where helpers take many arrays.
    The option is shown in the documentation of Numba's `register_jitable`.
    """
    return _as_kernel(function, _EXACT | {"_nrt": False})


def helper(function: Function) -> Function:
    """Let kernels call a function. It gets no entry point for Python, which saves compile time."""
    return register_jitable(**_EXACT)(function)


def vector_helper(function: Function) -> Function:
    """As `helper`, but sums may be reordered so that loops can use vector instructions."""
    return register_jitable(**_REORDERED_SUMS)(function)


class _FirstCompilation(event.Listener):
    """Tells the user once why there is a wait. Numba sends the event only when its disk cache misses."""

    announced = False

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if self.announced or not (dispatcher.py_func.__module__ or "").startswith("lagwise."):
            return
        self.announced = True
        if dispatcher.stats.cache_path:
            outlook = "Later runs start faster."
        else:
            outlook = (
                "No cache can be written, so every run compiles. Set NUMBA_CACHE_DIR to a writable folder."
            )
        logging.getLogger("lagwise").info("Compiling for this machine. %s", outlook)

    def on_end(self, compilation: Any) -> None:
        """Only the start is worth a message."""


event.register("numba:compile", _FirstCompilation())
