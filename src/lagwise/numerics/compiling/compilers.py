"""Compile on several cores. Numba compiles one kernel at a time in a process, so threads would queue for it.

Each thread of a pool hands a kernel that the disk cache lacks to another process, which puts it there, and waits.
If anything fails, the thread still finds nothing in the cache and compiles as usual.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from typing import Any

_MOST_PROCESSES = 4  # each takes some 300 MB
_POLL_SECONDS = 0.02

Process = subprocess.Popen[bytes]


def _start(cache_folder: str) -> Process:
    """A new interpreter that finds the same modules. Unlike multiprocessing, it never imports the user's script."""
    if not Path(sys.executable or "").name.lower().startswith("python"):
        raise OSError("This program embeds Python, so it cannot start another.")
    settings = {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "NUMBA_CACHE_DIR": cache_folder,
    }
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | settings,
        start_new_session=True,  # Ctrl-C is for the parent, which then ends this process
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


class Compilers:
    """The processes of one pool of threads. None is started unless it is needed.

    A thread that only waits for another's kernel does so within `standing_by`, so that the pool can go on.
    """

    def __init__(self, workers: int, standing_by: Callable[[], AbstractContextManager[None]]) -> None:
        self._standing_by = standing_by
        self._lock = threading.Lock()
        self._started: list[Process] = []
        self._idle: list[Process] = []
        self._room = threading.Semaphore(min(workers, _MOST_PROCESSES))
        self._turns: dict[tuple[str, str], threading.Lock] = {}
        self._compiling: set[tuple[str, str]] = set()
        self._broken = self._cancelled = False

    @contextmanager
    def turn_at(self, module: str, name: str) -> Iterator[None]:
        """One thread at a time deals with a kernel, so that none is compiled twice."""
        turn = self._turns.setdefault((module, name), threading.Lock())
        while not turn.acquire(timeout=_POLL_SECONDS):  # a load from the cache is too short to stand by for
            if (module, name) in self._compiling:
                with self._standing_by():
                    turn.acquire()
                break
        try:
            yield
        finally:
            self._compiling.discard((module, name))
            turn.release()

    def _free_process(self, cache_folder: str) -> Process:
        with self._lock:
            if not self._idle:
                self._started.append(_start(cache_folder))
                return self._started[-1]
            return self._idle.pop()

    def _ask(self, process: Any, request: tuple[str, str, Any]) -> None:
        pickle.dump(request, process.stdin)
        process.stdin.flush()
        self._broken |= process.stdout.readline() != b"done\n"
        self._idle.append(process)

    def compile(self, module: str, name: str, signature: Any, cache_folder: str) -> None:
        """Have the kernel put in the disk cache. Call this within its turn."""
        self._compiling.add((module, name))
        with self._room:
            try:
                if not self._broken:
                    self._ask(self._free_process(cache_folder), (module, name, signature))
            except (OSError, pickle.PicklingError, AttributeError):
                self._broken = True
        if self._cancelled:
            raise CancelledError

    def cancel(self) -> None:
        """No result is wanted any more, so a thread that needs a kernel gives up."""
        with self._lock:
            self._broken = self._cancelled = True
            for process in self._started:
                process.kill()

    def close(self) -> None:
        for process in self._started:
            process.kill()
            with suppress(OSError), process:  # closes the pipes and waits
                pass


current: ContextVar[Compilers | None] = ContextVar("compilers", default=None)


def _serve() -> None:
    """Compile what is asked for. The end of the input, as when the parent dies, ends the process."""
    gc.set_threshold(2_000_000)  # the compiler makes many lasting objects
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        module, name, signature = pickle.load(sys.stdin.buffer)
        getattr(import_module(module), name).compile(signature)
        os.write(sys.stdout.fileno(), b"done\n")


if __name__ == "__main__":
    _serve()
