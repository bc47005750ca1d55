"""Keep the linear algebra libraries to one thread while work is spread over the cores in another way."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  # it brings a library of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Their threads spin while they wait, which on small matrices or busy cores costs many times the work.

    The limit holds for the whole process, so the last thread to leave lifts it.
    """
    global _users
    with _lock:
        _users += 1
        if _users == 1:
            _limit.enter_context(_pools().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
