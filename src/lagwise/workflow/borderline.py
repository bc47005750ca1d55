"""Could another seed have changed a finding? `bootstrap` and `compare_groups` ask here.

Both compare a share of random draws with a threshold. The finding is borderline if the threshold lies within the
exact binomial limits of that share (Clopper and Pearson, "The use of confidence or fiducial limits illustrated in
the case of the binomial").
"""

from typing import Any

import numpy as np
from scipy.special import betaincinv

from lagwise.arrays import FloatArray

# At most this share of seeds give, without a warning, a finding that endless draws would reverse.
_TAIL = 0.01


def limits_over_seeds(share: Any, n_draws: int) -> tuple[FloatArray, FloatArray]:
    """Return the lower and upper limit for what a `share` of `n_draws` would be with endless draws."""
    hits = np.round(np.asarray(share, dtype=np.float64) * n_draws)
    misses = n_draws - hits
    lower = np.where(hits == 0, 0.0, betaincinv(np.maximum(hits, 1), misses + 1, _TAIL))
    upper = np.where(misses == 0, 1.0, betaincinv(hits + 1, np.maximum(misses, 1), 1 - _TAIL))
    return lower, upper


def is_borderline(share: Any, n_draws: int, threshold: float) -> Any:
    """Say whether each `share` of `n_draws` might lie on the other side of `threshold` with another seed."""
    lower, upper = limits_over_seeds(share, n_draws)
    return (lower <= threshold) & (threshold <= upper)
