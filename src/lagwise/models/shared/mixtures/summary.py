"""The parts of a summary that `MTD` and `SparseMTD` share."""

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.labels import Label, label_array
from lagwise.display.summary import Section
from lagwise.models.shared.mixtures.fitted import Estimate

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


def estimate_notes(found: Estimate, fitted: bool) -> list[str]:
    notes = []
    if not found.converged:
        notes.append("EM had not converged when it reached its limit of steps.")
    if fitted and len(found.law.lags) and np.isnan(found.errors.effects).all():
        notes.append("No standard errors: the data do not determine every parameter, or there are too many.")
    return notes
