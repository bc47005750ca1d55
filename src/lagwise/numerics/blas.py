"""Keep the linear algebra libraries to one thread while work is spread over the cores in another way.

BLAS threads spin while they wait. On small matrices or busy cores, that costs many times the work itself. So the
parallel maps and the fits run within `one_blas_thread`, which sets the limit through threadpoolctl.
"""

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
    """The BLAS libraries that are loaded. Finding them takes milliseconds, so it is done once."""
    import scipy.linalg  # noqa: F401  # it brings a library of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, as a context manager or a decorator.

    The limit holds for the whole process. So the first caller to enter sets it, and the last to leave lifts it.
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
