"""Count the transitions of the data, and those that holes hide, for every family's summary.

Most families learn only from neighbouring rows. When times are rounded to a fine step, nearly every pair of states
has holes between them, and a fit to thousands of rows may rest on a handful of transitions. `layers/fitting.py`
counts them with these functions, and warns.
"""

from dataclasses import replace

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.errors import warn
from lagwise.models.base.records import Fit


def _blank_rows(data: Coded) -> IntArray:
    """Return the rows that have no state in any series."""
    holes = data.holes()
    return holes[(data.codes[:, holes] == HOLE).all(axis=0)]


def weight_with_a_state(data: Coded) -> float:
    """Return the total weight of the rows that have a state in some series."""
    if not data.is_weighted:
        return float(data.n_rows - len(_blank_rows(data)))
    return float(data.weights_of(np.arange(data.n_rows)).sum() - data.weights_of(_blank_rows(data)).sum())


def count_transitions(data: Coded) -> FloatArray:
    """Return the weight of the rows that follow a state directly, and of those that follow one across holes."""
    blank, firsts = _blank_rows(data), data.offsets[:-1][np.diff(data.offsets) > 0]
    firsts = firsts[(data.codes[:, firsts] != HOLE).any(axis=0)]
    # Each run of blank rows ends before a row of `after`, and is `lengths` long.
    # `last_blank` holds the place in `blank` of each run's last row. A run that ends the timeline is left out.
    last_blank = np.flatnonzero(np.diff(blank, append=data.n_rows) > 1)
    after, lengths = blank[last_blank] + 1, np.diff(last_blank, prepend=-1)
    steps, weights = data.steps_before(after), data.weights_of(after)
    # A row with a state follows one directly, unless it starts its sequence or comes after a blank row of it. In the
    # second case it follows one across holes if the sequence began before the run of blank rows did.
    direct = weight_with_a_state(data) - data.weights_of(firsts).sum() - weights[steps > 0].sum()
    return np.array([max(direct, 0.0), weights[steps > lengths].sum()])


def with_transitions(fit: Fit, counts: FloatArray) -> Fit:
    """Add the result of `count_transitions` to a fit."""
    return replace(fit, n_direct=float(counts[0]), n_across_holes=float(counts[1]))


def _number(count: float) -> str:
    """Write a weighted count to at most one decimal."""
    return f"{round(count, 1):,.10g}"


def transitions_fact(fit: Fit) -> str | None:
    """Say how many transitions the fit used. None for a model that was saved before they were counted."""
    if fit.n_direct is None:
        return None
    total = fit.n_direct + fit.n_across_holes
    # `bridges_holes` says that the family learns across holes too, and `n_obs` is the weight of the rows fitted.
    used = min(total if fit.bridges_holes else fit.n_direct, fit.n_obs)
    text = f"{_number(used)} of {_number(total)}"
    if not fit.n_across_holes:
        return text
    if fit.bridges_holes:
        return f"{text}, with the {_number(fit.n_across_holes)} across holes"
    return f"{text}, without the {_number(fit.n_across_holes)} across holes"


def warn_of_lost_transitions(fit: Fit) -> list[str]:
    """Warn if holes cost the fit most of its transitions, and return the warning as a note."""
    if fit.n_direct is None or fit.bridges_holes or fit.n_across_holes <= fit.n_direct:
        return []
    note = (
        f"Holes hide most transitions: only {_number(fit.n_direct)} of {_number(fit.n_direct + fit.n_across_holes)} "
        "are between neighbouring steps, and this fit learns the next step from those. If the states were seen at "
        "uneven times, use gaps='visits' (--gaps visits) with ContinuousTimeChain. With few states, MarkovChain(1) "
        "also uses the transitions across holes."
    )
    warn(note)
    return [note]
