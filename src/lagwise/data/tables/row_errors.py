"""Errors that point at rows, so that a reader can say which line of its file they are."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lagwise.errors import LagwiseError


class RowError(LagwiseError):
    """The message comes in parts: text, and the numbers of rows, counted from zero."""

    def __str__(self) -> str:
        return "".join(part if isinstance(part, str) else f"row {part + 1}" for part in self.args)


@contextmanager
def rows_named(place: Callable[[int], tuple[str | int, ...]]) -> Iterator[None]:
    """Put the parts that `place` gives for each row that an error points at."""
    try:
        yield
    except RowError as error:
        parts = [
            new for part in error.args for new in ((part,) if isinstance(part, str) else place(int(part)))
        ]
        raise RowError(*parts) from None
