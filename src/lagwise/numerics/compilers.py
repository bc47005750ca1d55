"""Compile on several cores. Numba compiles one kernel at a time in a process, so threads would queue for it.

Once two threads of a pool want different kernels at the same time, each hands its kernels to another process,
which fills the disk cache, and waits. No more cores work than the pool has threads. If anything fails there, the
thread finds nothing in the cache and compiles as usual.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from typing import Any

_MOST_PROCESSES = 4  # each takes some 200 MB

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
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


def _stop(process: Process) -> None:
    process.kill()
    with suppress(OSError), process:  # closes the pipes and waits
        pass


class Compilers:
    """The processes of one pool of threads. None is started unless it is needed."""

    def __init__(self) -> None:
        self._idle: list[Process] = []
        self._room = threading.Semaphore(_MOST_PROCESSES)
        self._turns: dict[tuple[str, str], threading.Lock] = {}
        self._broken = False
        self.busy_here = 0  # threads that are compiling in this process
        self._wanted = False

    def turn_at(self, module: str, name: str) -> threading.Lock:
        """Held while that kernel is compiled or loaded, so that no two threads do the same work."""
        return self._turns.setdefault((module, name), threading.Lock())

    def compile_if_queued(self, module: str, name: str, signature: Any, cache_folder: str) -> None:
        """Have the kernel put in the disk cache, if threads have had to queue for the compiler."""
        self._wanted |= self.busy_here > 0
        if not self._wanted or self._broken:
            return
        with self._room:
            process: Any = None
            with suppress(IndexError):
                process = self._idle.pop()
            try:
                process = process or _start(cache_folder)
                pickle.dump((module, name, signature), process.stdin)
                process.stdin.flush()
                self._broken |= process.stdout.readline() != b"done\n"
            except (OSError, pickle.PicklingError, AttributeError):
                self._broken = True
            finally:
                if process is not None:
                    self._idle.append(process)

    def close(self) -> None:
        self._broken = True
        while self._idle:
            _stop(self._idle.pop())


current: ContextVar[Compilers | None] = ContextVar("compilers", default=None)


@contextmanager
def shared_compilers() -> Iterator[None]:
    """For the threads that copy this context. Their processes end with it."""
    if current.get() is not None:
        yield
        return
    compilers = Compilers()
    token = current.set(compilers)
    try:
        yield
    finally:
        current.reset(token)
        compilers.close()


def _serve() -> None:
    """Compile what is asked for. The end of the input, as when the parent dies, ends the process."""
    gc.set_threshold(500_000)  # the compiler makes many lasting objects
    while sys.stdin.buffer.peek(1):  # type: ignore[attr-defined]
        module, name, signature = pickle.load(sys.stdin.buffer)
        getattr(import_module(module), name).compile(signature)
        os.write(sys.stdout.fileno(), b"done\n")


if __name__ == "__main__":
    _serve()
