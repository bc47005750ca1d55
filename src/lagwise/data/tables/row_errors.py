"""Errors that point at rows, so that a reader can say which line of its file they are.

Code that finds a bad value knows only its position in a column. It raises a `RowError`, and each caller that
knows better where that row came from rewrites it with `rows_named`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lagwise.errors import LagwiseError


class RowError(LagwiseError):
    """An error whose message comes in parts: strings, and the numbers of rows, counted from zero."""

    def __str__(self) -> str:
        return "".join(part if isinstance(part, str) else f"row {part + 1}" for part in self.args)


@contextmanager
def rows_named(place: Callable[[int], tuple[str | int, ...]]) -> Iterator[None]:
    """Within this block, replace each row number in a `RowError` by the parts that `place` gives for it."""
    try:
        yield
    except RowError as error:
        parts = [
            new for part in error.args for new in ((part,) if isinstance(part, str) else place(int(part)))
        ]
        raise RowError(*parts) from None
