"""The tables, tests and notes that the summaries of `MTD` and `SparseMTD` share."""

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.labels import Label, label_array
from lagwise.display.summary import Section
from lagwise.models.base.rules.transitions import Rules
from lagwise.models.shared.mixtures.fitted import FittedMTD
from lagwise.models.shared.mixtures.standard_errors import AT_LIMIT
from lagwise.numerics.dependence import t_p_value

_LEAST_EXPECTED = 10  # a transition that is expected fewer times may well be absent by chance
OSCILLATION_CAPTION = (
    "Oscillation is the most that changing the state at that lag can move the next state's probabilities."
)


def state_table(values: FloatArray, labels: tuple[Label, ...], index: pd.Index | None = None) -> pd.DataFrame:
    """Return `values` with a column per state, and by default a row per past state."""
    names = label_array(labels)
    index = pd.Index(names, name="past") if index is None else index
    return pd.DataFrame(values.round(4) + 0.0, index=index, columns=pd.Index(names))  # adding 0 clears a -0


def marginal_section(fitted: FittedMTD, labels: tuple[Label, ...]) -> Section:
    """Return the only table of a model without lags."""
    table = pd.DataFrame({"state": label_array(labels), "probability": fitted.reported.shares})
    return Section("Probabilities at every step", table)


def lag_p_values(fitted: FittedMTD) -> FloatArray:
    """Test each lag by its largest standardised effect, with Bonferroni's correction. NaN if it has no errors."""
    shares, effects, errors = fitted.reported.shares, fitted.reported.effects, fitted.errors.effects
    n_rows = fitted.n_whole if fitted.n_whole > 0 else np.inf  # 0 means that the number is not known
    expected = n_rows * np.maximum(np.outer(shares, shares), 1e-300)
    usable = (errors > 0) & (np.abs(effects) > AT_LIMIT) & ((effects > 0) | (expected >= _LEAST_EXPECTED))
    largest = np.where(usable, np.abs(effects) / np.where(usable, errors, 1), 0).max(axis=(1, 2))
    n_states = np.count_nonzero(shares)
    n_tests = n_states**2 if n_states > 2 else 1  # with two states, the four effects are one
    p_values = np.minimum(n_tests * t_p_value(largest, np.inf), 1)
    return np.where(np.isnan(errors).all(axis=(1, 2)), np.nan, p_values)


def error_facts(fitted: FittedMTD) -> dict[str, str]:
    """Say which kind of standard errors the fit has, if any."""
    if np.isnan(fitted.errors.effects).all():
        return {}
    return {"Errors": "robust to dependence" if fitted.robust else "model-based"}


def estimate_notes(fitted: FittedMTD, rules: Rules) -> list[str]:
    """Return the caveats on the reported parameters."""
    notes = []
    if rules and fitted.lags:
        notes.append("The matrices and oscillations leave the rules out. Predictions obey them.")
    if not fitted.converged:
        notes.append("EM had not converged when it reached its limit of steps.")
    return notes
