"""What the stored draws of the hard and the soft sampler share: how many are kept, and a check on loading them.

A snapshot is an MCMC chain's whole state at one sweep, and a draw is what a model keeps of it to predict from.
"""

from typing import TypeVar

from lagwise.arrays import IntArray

Kept = TypeVar("Kept")

N_SAMPLES = 1000
"""About how many draws a credible interval rests on. That leaves 50 beyond each end of a 90% interval."""

SMALLEST_GAMMA = 1e-300
"""A floor for gamma draws, which can underflow, so that normalising them never divides by zero."""

_MOST_NUMBERS = 1_000_000  # in a model's draws: 8 MB
_FEWEST_SNAPSHOTS = 16  # four draws of each of the four default chains


def within_budget(snapshots: list[Kept], n_numbers: float) -> list[Kept]:
    """Evenly spaced snapshots: all of them, or fewer if they are too large to store and predict from.

    `n_numbers` is about how many numbers it would take to store them all. To keep `count` snapshots, the list is cut
    into that many equal parts, and the middle of each is taken.
    """
    count = max(_FEWEST_SNAPSHOTS, int(len(snapshots) * _MOST_NUMBERS / n_numbers))
    if count >= len(snapshots):
        return snapshots
    return [snapshots[int((index + 0.5) * len(snapshots) / count)] for index in range(count)]


def divides_among(starts: IntArray, n_draws: int, total: int) -> bool:
    """Whether increasing `starts` say where each of the draws begins in an array of `total` rows, and then its end."""
    return len(starts) == n_draws + 1 and starts[0] == 0 and starts[-1] == total
