"""Compile on several cores. Numba compiles one kernel at a time in a process, so threads would queue for it.

Once two threads of a pool want different kernels at the same time, each hands its kernels to another process,
which fills the disk cache, and waits. If anything fails there, the thread finds nothing in the cache and compiles
as usual.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from typing import Any

_MOST_PROCESSES = 4  # each takes some 300 MB
_POLL_SECONDS = 0.02

Process = subprocess.Popen[bytes]
Request = tuple[str, str, Any]  # a kernel's module, its name, and the types of its arguments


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
    """The processes of one pool of threads. None is started unless it is needed.

    A thread that only waits for another's kernel does so within `standing_by`, so that the pool can go on.
    """

    def __init__(self, workers: int, standing_by: Callable[[], AbstractContextManager[None]]) -> None:
        self._standing_by = standing_by
        self._idle: list[Process] = []
        self._room = threading.Semaphore(min(workers, _MOST_PROCESSES))
        self._turns: dict[tuple[str, str], threading.Lock] = {}
        self._obtained: dict[Request, Any] = {}
        self._here = threading.Lock()  # held while a thread loads or compiles in this process
        self._queued = self._broken = False
        self.busy_here = 0  # compilations under way in this process

    def _acquire(self, lock: threading.Lock, is_long: Callable[[], object]) -> bool:
        """Wait for the lock, unless the wait proves to be for a compilation and not for the cache."""
        while not lock.acquire(timeout=_POLL_SECONDS):
            if is_long():
                return False
        return True

    def _wait_for(self, lock: threading.Lock, is_long: Callable[[], object]) -> None:
        if not self._acquire(lock, is_long):
            with self._standing_by():
                lock.acquire()

    def _take_compiler(self, request: Request, cache_folder: str) -> None:
        if self._queued or not self._acquire(self._here, lambda: self.busy_here):
            self._queued = True
            self._compile_elsewhere(request, cache_folder)
            self._wait_for(self._here, lambda: self.busy_here and not self._broken)

    def obtain(self, request: Request, cache_folder: str, load_or_compile: Callable[[], Any]) -> Any:
        """The result of `load_or_compile`, for which no two threads do the same work."""
        turn = self._turns.setdefault(request[:2], threading.Lock())
        self._wait_for(turn, lambda: self.busy_here or self._queued)
        try:
            if request not in self._obtained:
                self._take_compiler(request, cache_folder)
                try:
                    self._obtained[request] = load_or_compile()
                finally:
                    self._here.release()
            return self._obtained[request]
        finally:
            turn.release()

    def _compile_elsewhere(self, request: Request, cache_folder: str) -> None:
        with self._room:
            if self._broken:
                return
            process: Any = None
            with suppress(IndexError):
                process = self._idle.pop()
            try:
                process = process or _start(cache_folder)
                pickle.dump(request, process.stdin)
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


def _serve() -> None:
    """Compile what is asked for. The end of the input, as when the parent dies, ends the process."""
    gc.set_threshold(2_000_000)  # the compiler makes many lasting objects
    while sys.stdin.buffer.peek(1):  # type: ignore[attr-defined]
        module, name, signature = pickle.load(sys.stdin.buffer)
        getattr(import_module(module), name).compile(signature)
        os.write(sys.stdout.fileno(), b"done\n")


if __name__ == "__main__":
    _serve()
