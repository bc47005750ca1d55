"""Build the columns of the additive chain's terms on the fitted rows, without the columns that they hardly use.

A term's columns are sparse. In `TermColumns`, row r has the value `values[r, e]` in the column `index[r, e]` for each
of a few entries e, and 0 in the rest of the `width` columns. A *tied* term also has `states[r, e]`: the one next state
whose score the entry adds to. A table of lags can have thousands of columns, of which the data use few.

`term.columns(inputs)` builds those columns from `Inputs`, which hold all that is known before some rows.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.limits import check_memory
from lagwise.models.additive.terms.shapes import Term
from lagwise.models.shared.inputs.reading import Inputs
from lagwise.numerics.term_logit.layout import TermColumns

_ROWS_PER_CHUNK = 1 << 16  # whose inputs are in memory at once
_MOST_COLUMNS = 120  # of one term, which bounds the work of a fit; rarer cells are left to the other terms
_REMEDY = "Lower max_lag, pool rare states with keep= (--keep), or use fewer covariates or rows."


def compact(columns: TermColumns, weights: FloatArray) -> tuple[TermColumns, IntArray]:
    """Return a term on its most used columns only, and the numbers that those have in the whole term."""
    # A quick test for the usual term of numbers, in which every row has an entry in every column.
    is_dense = columns.width <= columns.index.shape[1] and (columns.index == columns.index[:1]).all()
    if is_dense and columns.values.any(axis=0).all():
        return columns, np.arange(columns.width)
    use = np.zeros(columns.width)  # the weight of the rows in which each column is not 0
    for index, values in zip(columns.index.T, columns.values.T, strict=True):
        use += np.bincount(index, weights * (values != 0), columns.width)
    # Ties at the limit all go, so that the names of the states do not matter.
    highest_use_left_out = np.sort(use)[-_MOST_COLUMNS - 1] if len(use) > _MOST_COLUMNS else 0
    kept = np.flatnonzero(use > highest_use_left_out)
    if len(kept) == columns.width:
        return columns, kept
    # An entry in a column that goes stays as a 0 in the first column, so that every row keeps as many entries.
    new_numbers, is_kept = np.zeros(columns.width, np.uint16), np.zeros(columns.width, np.float32)
    new_numbers[kept], is_kept[kept] = np.arange(len(kept)), 1
    values = columns.values * is_kept[columns.index]
    return TermColumns(len(kept), new_numbers[columns.index], values, columns.states), kept


def _whole_columns(
    terms: Sequence[Term], read: Callable[[slice], Inputs], n_rows: int
) -> dict[str, TermColumns]:
    """Build every term on all the rows, a chunk at a time, once the first chunk has shown that they fit in memory."""
    inputs = read(slice(_ROWS_PER_CHUNK))
    first = {term.name: term.columns(inputs) for term in terms}
    # An entry takes 7 bytes here and 7 in the fit's copy. Two states need 12 more, for a sparse matrix.
    bytes_per_entry = 26.0 if inputs.reader.n_states == 2 else 14.0
    n_entries = n_rows * sum(one.index.shape[1] for one in first.values())
    check_memory(bytes_per_entry * n_entries, "The columns of the additive model", _REMEDY)
    if n_rows <= _ROWS_PER_CHUNK:
        return first
    repeated = np.arange(n_rows) % _ROWS_PER_CHUNK  # the later chunks are overwritten below
    whole = {name: one.rows(repeated) for name, one in first.items()}
    for start in range(_ROWS_PER_CHUNK, n_rows, _ROWS_PER_CHUNK):
        chunk = slice(start, start + _ROWS_PER_CHUNK)
        inputs = read(chunk)
        for term in terms:
            target, found = whole[term.name], term.columns(inputs)
            target.index[chunk], target.values[chunk] = found.index, found.values
            if target.is_tied:
                target.states[chunk] = found.states
    return whole


def build_columns(
    terms: Sequence[Term], read: Callable[[slice], Inputs], weights: FloatArray
) -> tuple[dict[str, TermColumns], dict[str, IntArray]]:
    """Return the two results of `compact` by term, for the terms that some row uses.

    `read` gives the inputs of a slice of the rows, and `weights` are those of all of them.
    """
    columns, kept = _whole_columns(terms, read, len(weights)), {}
    for name in list(columns):
        columns[name], kept[name] = compact(columns[name], weights)
        if not columns[name].width:
            del columns[name]
    return columns, kept


def check_width(columns: Mapping[str, TermColumns], n_states: int) -> None:
    """Refuse terms that are too wide to fit together: that takes up to five square matrices for each state."""
    width = sum(one.width for one in columns.values())
    check_memory(5 * 8.0 * n_states * width**2, "The additive model", _REMEDY)
