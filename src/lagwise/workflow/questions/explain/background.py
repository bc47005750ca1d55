"""Run `explain` on another thread. It is the longest part of a stack or a report, so it runs beside the rest."""

import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import numpy as np

from lagwise.data.tables.contents import Contents
from lagwise.errors import LagwiseError, silenced
from lagwise.numerics.parallel import task_map, worker_count
from lagwise.workflow.questions.explain.explanation import Explanation
from lagwise.workflow.questions.explain.question import RowLimit, explain_contents

# The rows that are sampled, with few states and with many. They are fewer than `explain` takes by itself, as the other
# work would wait for it.
_LIMIT = RowLimit(most=24_000, least=6_000)

Pending = Callable[[], Explanation | None]
"""Waits for the explanation. It is None where `explain` does not take the data."""


@contextmanager
def explaining(
    contents: Contents, n_jobs: int | None = None, max_lag: int | None = None, seed: int = 0
) -> Iterator[Pending]:
    """Start to explain the data on another thread. With one core, wait until the answer is wanted."""

    def explained(given: Contents) -> Explanation | None:
        try:
            with silenced():  # the fit beside it warns of the data
                return explain_contents(given, max_lag, "auto", _LIMIT, np.random.default_rng(seed))
        except LagwiseError:
            return None

    def task() -> Explanation | None:
        return task_map(explained, [contents], 1)[0]  # within a task, nothing starts threads of its own

    if worker_count(n_jobs) == 1:
        yield cache(task)
        return
    with ThreadPoolExecutor(1) as pool:
        # The thread gets a copy of the caller's context variables. What is yielded is the function that waits for it.
        yield pool.submit(contextvars.copy_context().run, task).result
