"""Check the argument `y`, which scikit-learn passes to `fit` and `score`.

The states are in the first argument, so `y` is never used. But scikit-learn's scorers and `cross_val_predict` need the
states as `y` too, and hand them on, at times recoded as numbers. That is accepted quietly. Any other `y` is likely a
covariate or an outcome that the user expects to count, and gets a warning.
"""

from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE
from lagwise.data.tables.contents import Contents
from lagwise.errors import listing, warn


def _repeats_the_states(y: Any, contents: Contents) -> bool:
    """Say whether `y` has one value per row, and those match the observed states one to one."""
    positions, codes = contents.timeline.positions, contents.series[0].codes
    codes = codes if positions is None else codes[positions]  # from the order of the timeline to the user's
    try:
        values = np.asarray(y, dtype=object)
        if len(contents.series) > 1 or values.shape != codes.shape:
            return False
        targets = pd.factorize(values[codes != HOLE], use_na_sentinel=False)[0]
    except (TypeError, ValueError):  # such as ragged lists
        return False
    return np.array_equal(targets, pd.factorize(codes[codes != HOLE])[0])  # both number by first appearance


def check_target(y: Any, contents: Contents | None) -> None:
    """Warn of a `y` that is not the states of `contents`, which is None for partitioned data."""
    if y is None:
        return
    if contents is None or not _repeats_the_states(y, contents):
        warn("y is ignored: the states are the first argument. Pass outside variables with covariates=.")
        return
    labels: list[Any] = list(contents.series[0].labels)
    is_comparable = len({isinstance(label, str) for label in labels}) == 1
    if is_comparable and labels != sorted(labels):
        warn(
            f"The states are in the order {listing(labels)}, but scikit-learn takes columns of probabilities to be "
            "in sorted order. For its scorers of probabilities, declare the states in that order."
        )
