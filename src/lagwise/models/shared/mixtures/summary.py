"""The parts of a summary that `MTD` and `SparseMTD` share."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from lagwise.arrays import FloatArray
from lagwise.data.coding.labels import Label, label_array
from lagwise.display.summary import Section
from lagwise.models.base.rules.transitions import Rules
from lagwise.models.shared.mixtures.fitted import Estimate
from lagwise.models.shared.mixtures.standard_errors import effects

_NEGLIGIBLE = 1e-6
_LEAST_EXPECTED = 10
OSCILLATION_CAPTION = (
    "Oscillation is the most that changing the state at that lag can move the next state's probabilities."
)


def state_table(values: FloatArray, labels: tuple[Label, ...], index: pd.Index | None = None) -> pd.DataFrame:
    """A column per state, and by default a row per past state."""
    names = label_array(labels)
    index = pd.Index(names, name="past") if index is None else index
    return pd.DataFrame(values.round(4) + 0.0, index=index, columns=pd.Index(names))


def marginal_section(found: Estimate, labels: tuple[Label, ...]) -> Section:
    table = pd.DataFrame({"state": label_array(labels), "probability": found.mixture.shares})
    return Section("Probabilities at every step", table)


def lag_p_values(found: Estimate) -> FloatArray:
    """For each lag, the test of its largest standardised effect, allowing for the others. NaN if untested."""
    shares, shifts, errors = found.mixture.shares, effects(found.mixture), found.errors.effects
    # Where a transition is expected only a few times, its absence is no evidence.
    expected = (found.n_whole or np.inf) * np.maximum(np.outer(shares, shares), 1e-300)
    usable = (errors > 0) & (np.abs(shifts) > _NEGLIGIBLE) & ((shifts > 0) | (expected >= _LEAST_EXPECTED))
    largest = np.where(usable, np.abs(shifts) / np.where(usable, errors, 1), 0).max(axis=(1, 2))
    n_tests = np.count_nonzero(shares) ** 2 if np.count_nonzero(shares) > 2 else 1
    return np.where(np.isnan(errors).all(axis=(1, 2)), np.nan, np.minimum(2 * n_tests * ndtr(-largest), 1))


def error_facts(found: Estimate) -> dict[str, str]:
    if np.isnan(found.errors.effects).all():
        return {}
    return {"Errors": "robust to dependence" if found.robust else "model-based"}


def estimate_notes(found: Estimate, rules: Rules) -> list[str]:
    notes = []
    if rules and len(found.law.lags):
        notes.append("The matrices and oscillations leave the rules out. Predictions obey them.")
    if not found.converged:
        notes.append("EM had not converged when it reached its limit of steps.")
    return notes
