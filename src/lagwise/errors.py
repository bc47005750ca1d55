"""The package's errors and warnings, the way to raise and silence warnings, and helpers for wording messages."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class LagwiseError(ValueError):
    """A mistake that the user can mend. The message gives its cause and remedy.

    Examples
    --------
    >>> import lagwise as lw
    >>> try:
    ...     lw.MarkovChain(-1).fit("abab")
    ... except lw.LagwiseError as error:
    ...     print("order" in str(error))
    True
    """


class LagwiseWarning(UserWarning):
    """The base of every warning from lagwise.

    Examples
    --------
    >>> import warnings
    >>> import lagwise as lw
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", lw.LagwiseWarning)
    ...     model = lw.MarkovChain(1).fit("abab")
    """


class DataWarning(LagwiseWarning):
    """The data were read in a way that the user may not intend.

    Examples
    --------
    >>> import warnings
    >>> import lagwise as lw
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     data = lw.Sequences.from_frame({"y": list("abab"), "t": [1, 2, 3, 5]}, "y", time="t")
    >>> caught[0].category is lw.DataWarning  # time 4 is skipped, and becomes a hole
    True
    """


class ConvergenceWarning(LagwiseWarning):
    """An optimiser or sampler stopped before its answer could be trusted.

    Examples
    --------
    >>> import warnings
    >>> import lagwise as lw
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", lw.ConvergenceWarning)  # raise, and keep no doubtful fit
    ...     model = lw.MarkovChain(1).fit("abab")
    """


_silenced: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


def silenced_categories() -> tuple[type[Warning], ...]:
    """Return the kinds of warning that `warn` drops in this thread now."""
    return _silenced.get()


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Drop lagwise's warnings of these kinds, or all of them if none is named.

    Unlike `warnings.catch_warnings` it changes no global state, so other threads still warn.
    The maps of `numerics.parallel` carry it into their workers.
    """
    token = _silenced.set((*_silenced.get(), *(categories or (LagwiseWarning,))))
    try:
        yield
    finally:
        _silenced.reset(token)


def warn(message: str, category: type[LagwiseWarning] = DataWarning) -> None:
    """Warn at the first frame outside lagwise, where the user can act."""
    if issubclass(category, _silenced.get()):
        return
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("lagwise."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def brief(value: object, width: int = 60) -> str:
    """Return the repr of a value, cut to fit in a message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def counted(count: float, noun: str, plural: str | None = None) -> str:
    """Return a count with its noun, such as "1 lag" or "1,200 rows"."""
    return f"{count:,.10g} {noun if count == 1 else plural or noun + 's'}"


def listing(values: Iterable[object], most: int = 8) -> str:
    """List the first few values, quoted, and count the rest."""
    items = list(values)
    shown = ", ".join(brief(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def did_you_mean(name: object, choices: Iterable[object]) -> str:
    """Return a sentence that offers the choice nearest to `name`, or else lists the choices."""
    by_spelling = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold()[:100], by_spelling, n=1)
    if close:
        return f"Did you mean {brief(by_spelling[close[0]])}?"
    return f"Choose from {listing(by_spelling.values(), 20)}."
