"""The table that `coefficients()` gives, in every family whose effects are ratios of odds or of rates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.numerics.dependence import t_p_value, t_quantile


def coefficient_table(
    places: Sequence[tuple[Any, Any, str]],
    estimates: FloatArray,
    std_errors: FloatArray,
    df: Any,
    level: float = 0.95,
) -> pd.DataFrame:
    """Return one row per estimate, with its two-sided test and the interval of its ratio.

    `places` are the from-state, the to-state and the term of each. The `estimates` are logarithms of ratios, per
    unit of the user's covariate. `df`, one number or one per estimate, is that of their t distribution, and may be
    infinite.
    """
    table = pd.DataFrame(list(places), columns=["from", "to", "term"], dtype=object)
    reach = t_quantile(level, df) * std_errors
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return table.assign(
            estimate=estimates,
            std_error=std_errors,
            p_value=t_p_value(estimates / std_errors, df),
            ratio=np.exp(estimates),
            ratio_lower=np.exp(estimates - reach),
            ratio_upper=np.exp(estimates + reach),
        )
