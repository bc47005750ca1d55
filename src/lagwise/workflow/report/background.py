"""`explain` is the longest part of a report, so it runs beside the other work."""

import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial

import numpy as np

from lagwise.data.tables.contents import Contents
from lagwise.errors import LagwiseError, silenced
from lagwise.numerics.parallel import task_map, worker_count
from lagwise.workflow.questions.explain.explanation import Explanation, explain_contents

Pending = Callable[[], Explanation | None]
"""Waits for the explanation. None where `explain` does not take the data."""


def _explained(contents: Contents) -> Explanation | None:
    try:
        with silenced():  # the fit warns of the data
            return explain_contents(contents, None, "auto", np.random.default_rng(0))
    except LagwiseError:
        return None


@contextmanager
def explaining(contents: Contents, n_jobs: int | None = None) -> Iterator[Pending]:
    """Start to explain the data on another thread. With one core, wait until the answer is wanted."""
    if worker_count(n_jobs) == 1:
        yield cache(partial(_explained, contents))
        return
    with ThreadPoolExecutor(1) as pool:
        # As a task, it starts no threads of its own and leaves the progress bar to the caller.
        future = pool.submit(contextvars.copy_context().run, task_map, _explained, [contents], 1)
        yield lambda: future.result()[0]
