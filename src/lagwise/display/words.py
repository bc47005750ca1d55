"""Phrases that the summaries of all families share."""

from collections.abc import Iterable, Sequence

from lagwise.errors import counted as counted


def joined(items: Iterable[object], most: int = 10) -> str:
    """List items as "a, b and c". Beyond `most` of them, a count stands for the rest."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def amount(value: float) -> str:
    """Write a positive number to at least three digits, without an exponent if it is below a billion."""
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"


def lags_text(lags: Sequence[int]) -> str:
    """Write sorted lags as "none", "1 to 4" or "1, 2 and 8"."""
    if len(lags) > 2 and lags[-1] - lags[0] == len(lags) - 1:
        return f"{lags[0]} to {lags[-1]}"
    return joined(lags) or "none"


def lags_finding(lags: Sequence[int]) -> str:
    """Say which past states matter. This sentence opens most summaries."""
    if not lags:
        return "No past state was found to matter for the next one."
    if list(lags) == [1]:
        return "Of the past states, only the last one matters for the next."
    states = "state" if len(lags) == 1 else "states"
    return f"The next state depends on the {states} {lags_text(lags)} steps back."
