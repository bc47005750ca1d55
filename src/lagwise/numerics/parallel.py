"""Apply a function to many items in parallel, for folds, bootstrap draws, chains and candidate models.

`thread_map` always uses threads, which suits kernels that share arrays and release the GIL. `task_map` can also
use the processes or the cluster that the user chose with `joblib.parallel_config`. Both return results in the order
of the items, so the number of workers never changes them. A map inside another map runs serially by default.
"""

import contextvars
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import TypeVar

from lagwise.errors import silenced, silenced_categories
from lagwise.numerics.blas import one_blas_thread

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()


def in_worker() -> bool:
    """Whether this code already runs inside one of the maps."""
    return getattr(_worker, "active", False)


def worker_count(n_jobs: int | None) -> int:
    """The number of workers that `n_jobs` asks for.

    None means what `joblib.parallel_config` says, or else every core. -1 means every core, -2 all but one, and so on.
    Inside another map, all of these mean one. joblib counts the cores, so it honours the process's affinity, a
    container's quota and LOKY_MAX_CPU_COUNT.
    """
    if n_jobs is not None and n_jobs > 0:
        return n_jobs
    if in_worker():
        return 1
    import joblib

    n_jobs = _configured_jobs(n_jobs)
    return n_jobs if n_jobs > 0 else max(1, int(joblib.cpu_count()) + 1 + n_jobs)


def _configured_jobs(n_jobs: int | None) -> int:
    """The first that is set of `n_jobs`, the value in `joblib.parallel_config`, and -1."""
    import joblib

    if n_jobs:
        return n_jobs
    _, configured = joblib.parallel.get_active_backend()
    return configured if configured else -1


def _as_worker(function: Callable[[Item], Result], item: Item) -> Result:
    """Call `function`, with `in_worker` true meanwhile."""
    was_active, _worker.active = in_worker(), True
    try:
        return function(item)
    finally:
        _worker.active = was_active


def _as_remote_worker(
    function: Callable[[Item], Result], quiet: tuple[type[Warning], ...], item: Item
) -> Result:
    """As `_as_worker` in another process. A context cannot be pickled, so `quiet` lists the silenced warnings."""
    with silenced(*quiet) if quiet else nullcontext():
        return _as_worker(function, item)


def _collect(results: Iterable[Result], done: Callable[[], object] | None) -> list[Result]:
    """List the results, and call `done` as each one arrives."""
    collected = []
    for result in results:
        collected.append(result)
        if done is not None:
            done()
    return collected


@one_blas_thread()
def thread_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    n_jobs: int | None,
    done: Callable[[], object] | None = None,
) -> list[Result]:
    """`[function(item) for item in items]` on threads. `done` is called in the caller's thread after each item.

    Each item runs in a copy of the caller's context, so warnings that the caller silenced stay silent.
    """
    items = list(items)
    workers = min(worker_count(n_jobs), len(items)) if len(items) > 1 else 1  # counting cores reads files
    if workers <= 1:
        return _collect(map(function, items), done)
    pool = ThreadPoolExecutor(workers)
    try:
        futures = [pool.submit(contextvars.copy_context().run, _as_worker, function, item) for item in items]
        return _collect((future.result() for future in futures), done)
    finally:
        pool.shutdown(cancel_futures=True)  # after an error or Ctrl-C, wait for the running items only


def task_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    n_jobs: int | None,
    done: Callable[[], object] | None = None,
) -> list[Result]:
    """As `thread_map`, but on the processes or the cluster chosen with `joblib.parallel_config`, if any.

    So a task must pickle, and must return its result instead of changing its input.
    """
    import joblib

    backend = joblib.parallel.get_active_backend(prefer="threads")[0]
    if in_worker() or getattr(backend, "uses_threads", False):
        if worker_count(n_jobs) == 1:  # then the tasks must not start threads either
            function = partial(_as_worker, function)
        return thread_map(function, items, n_jobs, done)
    run = joblib.Parallel(n_jobs=_configured_jobs(n_jobs), return_as="generator", batch_size=1)
    task = joblib.delayed(partial(_as_remote_worker, function, silenced_categories()))
    return _collect(run(task(item) for item in items), done)
