"""Parallel maps. Results come back in order, so the number of workers never changes them."""

import contextvars
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Generic, TypeVar

from lagwise.errors import silenced, silenced_categories
from lagwise.numerics.blas import one_blas_thread
from lagwise.numerics.compiling import compilers

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_STANDING_BY = 16  # each holds the memory of its item

_worker = threading.local()


def in_worker() -> bool:
    """Whether this code already runs inside one of the maps."""
    return getattr(_worker, "active", False)


def worker_count(n_jobs: int | None) -> int:
    """None means what `joblib.parallel_config` says, else every core, and one inside another map.

    Negative values count back. joblib counts the cores, so affinity, a container's quota and
    LOKY_MAX_CPU_COUNT are honoured.
    """
    if n_jobs is not None and n_jobs > 0:
        return n_jobs
    if in_worker():
        return 1
    import joblib

    n_jobs = n_jobs or joblib.parallel.get_active_backend()[1] or -1
    return n_jobs if n_jobs > 0 else max(1, int(joblib.cpu_count()) + 1 + n_jobs)


def _as_worker(function: Callable[[Item], Result], item: Item) -> Result:
    was_active, _worker.active = in_worker(), True
    try:
        return function(item)
    finally:
        _worker.active = was_active


def _as_remote_worker(
    function: Callable[[Item], Result], quiet: tuple[type[Warning], ...], item: Item
) -> Result:
    """A context cannot be pickled, so another process is told what was silenced."""
    with silenced(*quiet) if quiet else nullcontext():
        return _as_worker(function, item)


def _collect(results: Iterable[Result], done: Callable[[], object] | None) -> list[Result]:
    collected = []
    for result in results:
        collected.append(result)
        if done is not None:
            done()
    return collected


class _Crew(Generic[Item, Result]):
    """Threads that take items in order. One that stands by for another's kernel is replaced meanwhile."""

    def __init__(
        self, function: Callable[[Item], Result], items: list[Item], workers: int, varied: bool
    ) -> None:
        self._function, self._workers, self._active = function, workers, workers
        self._pending = deque((Future[Result](), item) for item in items)
        self._threads, self._lock = ThreadPoolExecutor(workers + _MOST_STANDING_BY), threading.Lock()
        self._compilers = compilers.Compilers(workers, self._standing_by)
        self._context = contextvars.copy_context()
        self._context.run(compilers.current.set, self._compilers if varied else None)

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._pending or self._active > self._workers:
                    self._active -= 1
                    return
                future, item = self._pending.popleft()
            try:
                future.set_result(self._context.copy().run(self._function, item))
            except BaseException as error:
                future.set_exception(error)

    @contextmanager
    def _standing_by(self) -> Iterator[None]:
        with self._lock:
            self._active -= 1
            if self._pending and self._active < self._workers:
                self._threads.submit(self._work)
                self._active += 1
        yield
        with self._lock:
            self._active += 1

    def results(self) -> Iterator[Result]:
        futures = [future for future, _ in self._pending]
        for _ in range(self._workers):
            self._threads.submit(self._work)
        return (future.result() for future in futures)

    def stop(self) -> None:
        """After an error or Ctrl-C, this waits for the running items only."""
        with self._lock:
            self._pending.clear()
        self._compilers.cancel()
        try:
            self._threads.shutdown()
        finally:
            self._compilers.close()


@one_blas_thread()
def thread_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    n_jobs: int | None,
    done: Callable[[], object] | None = None,
    *,
    varied: bool = False,
) -> list[Result]:
    """Run kernels that share memory on threads. `done` is called in the caller's thread after each item.

    `varied` items may need different kernels, so a first run compiles those side by side, in other processes.
    """
    items = list(items)
    workers = min(worker_count(n_jobs), len(items)) if len(items) > 1 else 1  # counting cores reads files
    if workers <= 1:
        return _collect(map(function, items), done)
    crew = _Crew(partial(_as_worker, function), items, workers, varied)
    try:
        return _collect(crew.results(), done)
    finally:
        crew.stop()


def task_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    n_jobs: int | None,
    done: Callable[[], object] | None = None,
    *,
    varied: bool = True,
) -> list[Result]:
    """Run self-contained tasks on threads, or on the cluster chosen with `joblib.parallel_config`.

    A task must pickle, and must return its result instead of changing its input.
    """
    import joblib

    backend = joblib.parallel.get_active_backend(prefer="threads")[0]
    if in_worker() or getattr(backend, "uses_threads", False):
        alone = worker_count(n_jobs) == 1  # then the tasks must not start threads either
        return thread_map(
            partial(_as_worker, function) if alone else function, items, n_jobs, done, varied=varied
        )
    n_jobs = n_jobs or joblib.parallel.get_active_backend()[1] or -1
    run = joblib.Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)
    task = joblib.delayed(partial(_as_remote_worker, function, silenced_categories()))
    return _collect(run(task(item) for item in items), done)
