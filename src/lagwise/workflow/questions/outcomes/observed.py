"""How the sequences ended in the data, to set beside what a model expects."""

from collections.abc import Sequence

import numpy as np

from lagwise.arrays import HOLE
from lagwise.data.coding.coded import Coded
from lagwise.display.words import joined


def ends_seen(data: Coded, labels: Sequence[object], absorbing: Sequence[int]) -> list[str]:
    """Nothing where all have ended, as the model's shares then repeat the data's."""
    seen = np.flatnonzero(data.codes[0] != HOLE)
    lasts = seen[np.diff(data.sequence_of(seen), append=-1) != 0]
    shares = np.bincount(data.codes[0, lasts], data.weights_of(lasts), len(labels))
    shares = shares / shares.sum()
    unfinished = 1 - shares[list(absorbing)].sum()
    ends = sorted((end for end in absorbing if shares[end]), key=lambda end: -shares[end])
    if unfinished < 0.005 or not ends:
        return []
    listed = joined((f"{shares[end]:.0%} ended in {labels[end]}" for end in ends), 4)
    return [
        f"Of the sequences in the data, {listed}, while {unfinished:.0%} had not ended. "
        "The model follows those too, as if they went on like the rest."
    ]
