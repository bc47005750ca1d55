"""Build the columns of many terms on many rows, without the columns that the rows hardly use."""

from collections.abc import Callable, Sequence

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.limits import check_memory
from lagwise.models.additive.terms import Term
from lagwise.models.shared.inputs.reading import Inputs
from lagwise.numerics.term_logit.layout import TermColumns

_ROWS_PER_CHUNK = 1 << 16
_MOST_COLUMNS = 120  # of one term; the rest of its table is left to the other terms
_REMEDY = "Lower max_lag, or use fewer covariates or rows."


def compact(columns: TermColumns, weights: FloatArray) -> tuple[TermColumns, IntArray]:
    """The term on its commonest columns, and their numbers in the whole term."""
    dense = columns.width <= columns.index.shape[1] and (columns.index == columns.index[:1]).all()
    if dense and columns.values.any(axis=0).all():
        return columns, np.arange(columns.width)
    used = np.zeros(columns.width)
    for index, values in zip(columns.index.T, columns.values.T, strict=True):
        used += np.bincount(index, weights * (values != 0), columns.width)
    # Ties at the limit all go, so that the names of the states do not matter.
    kept = np.flatnonzero(used > (np.sort(used)[-_MOST_COLUMNS - 1] if len(used) > _MOST_COLUMNS else 0))
    if len(kept) == columns.width:
        return columns, kept
    numbers, present = np.zeros(columns.width, np.uint16), np.zeros(columns.width, np.float32)
    numbers[kept], present[kept] = np.arange(len(kept)), 1
    index = columns.index
    return TermColumns(len(kept), numbers[index], columns.values * present[index], columns.states), kept


def build_columns(
    terms: Sequence[Term], read: Callable[[slice], Inputs], weights: FloatArray
) -> tuple[dict[str, TermColumns], dict[str, IntArray]]:
    """`read` gives the inputs of a run of the rows. Terms that no row uses are left out."""
    n_rows, whole = len(weights), dict[str, TermColumns]()
    for start in range(0, n_rows, _ROWS_PER_CHUNK):
        part = slice(start, start + _ROWS_PER_CHUNK)
        inputs = read(part)
        found = {term.name: term.columns(inputs) for term in terms}
        if not start:
            entries = sum(one.index.shape[1] for one in found.values())
            size = 26.0 if inputs.reader.n_states == 2 else 14.0  # bytes, over the copies of an entry
            check_memory(size * entries * n_rows, "The columns of the additive model", _REMEDY)
            first_row = np.zeros(n_rows, np.int64)
            whole = (
                found
                if n_rows <= _ROWS_PER_CHUNK
                else {name: one.rows(first_row) for name, one in found.items()}
            )
        for name, one in found.items():
            for target, source in zip(whole[name][1:], one[1:], strict=True):
                if source is not None:
                    target[part] = source
    kept = {}
    for name in list(whole):
        whole[name], kept[name] = compact(whole[name], weights)
        if not whole[name].width:
            del whole[name]
    width = sum(one.width for one in whole.values())
    check_memory(40.0 * inputs.reader.n_states * width**2, "The additive model", _REMEDY)
    return whole, kept
