"""`explain` is the longest part of a stack or a report, so it runs beside the other work."""

import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial

import numpy as np

from lagwise.data.tables.contents import Contents
from lagwise.errors import LagwiseError, silenced
from lagwise.numerics.parallel import task_map, worker_count
from lagwise.workflow.questions.explain.explanation import (
    MOST_ROWS,
    Explanation,
    default_rows,
    explain_contents,
)

Pending = Callable[[], Explanation | None]
"""Waits for the explanation. None where `explain` does not take the data."""


def _explained(max_lag: int | None, seed: int, contents: Contents) -> Explanation | None:
    try:
        with silenced():  # the fit warns of the data
            return explain_contents(
                contents, max_lag, "auto", default_rows(contents, MOST_ROWS), np.random.default_rng(seed)
            )
    except LagwiseError:
        return None


@contextmanager
def explaining(
    contents: Contents, n_jobs: int | None = None, max_lag: int | None = None, seed: int = 0
) -> Iterator[Pending]:
    """Start to explain the data on another thread. With one core, wait until the answer is wanted."""
    task = partial(task_map, partial(_explained, max_lag, seed), [contents], 1)  # so it starts no threads
    if worker_count(n_jobs) == 1:
        yield cache(lambda: task()[0])
        return
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(contextvars.copy_context().run, task)
        yield lambda: future.result()[0]
