"""Phrases that summaries share."""

from collections.abc import Iterable, Sequence

from lagwise.errors import counted as counted


def joined(items: Iterable[object], most: int = 10) -> str:
    """Such as "a, b and c", with a count in place of a long tail."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def lags_text(lags: Sequence[int]) -> str:
    """Such as "none", "1 to 4" or "1, 2 and 8"."""
    if len(lags) > 2 and lags[-1] - lags[0] == len(lags) - 1:
        return f"{lags[0]} to {lags[-1]}"
    return joined(lags) or "none"


def lags_finding(lags: Sequence[int]) -> str:
    """The sentence that opens most summaries."""
    if not lags:
        return "No past state was found to matter for the next one."
    if list(lags) == [1]:
        return "Of the past states, only the last one matters for the next."
    return f"The next state depends on the state{'s' * (len(lags) > 1)} {lags_text(lags)} steps back."
