"""The two passes over the rows of a sparse logit with more than two states, as compiled kernels.

A row's score for each next state is a sum over its *entries*, each a column and a value. A *free* entry adds
value * coefficient[state, column] to every state's score. A *tied* entry adds value * coefficient[column] to the one
state that it names. The probabilities are the softmax of the scores. `theta` is all the coefficients as one vector,
ordered by the `CoefficientLayout`: the free ones state by state, and then the tied ones.

The kernels handle `LANES` states at a time, with the operations of `registers`. So an array by state is cut into
blocks of that many states, padded with zeros, and has the shape (blocks, ..., LANES).
`load(array, i)` and `store(array, i, values)` read and write the i-th group of `LANES` numbers of the flattened array.
`spread(x)` is a group that holds x in every place, and `multiply_add(a, b, c)` is a b + c.
"""

from typing import Any

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.jit import vector_kernel
from lagwise.numerics.term_logit.layout import CoefficientLayout, JoinedEntries
from lagwise.numerics.term_logit.registers import LANES, aligned_zeros, load, multiply_add, spread, store
from lagwise.numerics.vector_math import vector_exp

WIDEST_GAP = 200.0  # between two scores; wider ones are cut to it, so that no probability is 0


@vector_kernel
def _evaluate_rows(
    columns: Any, values: Any, states: Any, y: IntArray, weights: FloatArray, free: FloatArray, tied: FloatArray,
    units: FloatArray, work: FloatArray, probabilities: FloatArray, free_sums: FloatArray, tied_sums: FloatArray,
) -> float:  # fmt: skip
    """Fill in `probabilities`, add the gradient to the two sums, and return the log-likelihood.

    The first three arguments are `JoinedEntries`: the (rows, entries) columns and values, with the tied entries last,
    and the (rows, tied entries) states that those name.

    `free` and `free_sums` are (blocks, free columns, LANES).
    `tied` and `tied_sums` are indexed by column. `units` is the identity matrix, in blocks. `work` holds first the
    scores of a row and then its weighted residuals.
    """
    (n_blocks, width, _), n_states, loglik = free.shape, probabilities.shape[1], 0.0
    n_tied = states.shape[1]
    n_free = columns.shape[1] - n_tied
    for row in range(len(y)):
        for block in range(n_blocks):
            # Four partial sums take the entries in turn, so that no addition waits for the one before it.
            a = b = c = d = spread(0.0)
            for entry in range(n_free):
                coefficients = load(free, block * width + np.int64(columns[row, entry]))
                a, b, c, d = b, c, d, multiply_add(spread(values[row, entry]), coefficients, a)
            for entry in range(n_tied):
                place = np.uint64(n_free + entry)  # unsigned, which spares a test for a negative index
                score = spread(values[row, place] * tied[columns[row, place]])
                unit = load(units, block * n_states + np.int64(states[row, entry]))
                a, b, c, d = b, c, d, multiply_add(score, unit, a)
            one = spread(1.0)  # with which the next line is a + b + c + d
            store(work, block, multiply_add(one, multiply_add(one, a, b), multiply_add(one, c, d)))

        # The softmax. The top score is taken from all, which prevents overflow.
        top, total, weight = work[0], 0.0, weights[row]
        for state in range(n_states):
            top = max(top, work[state])
        for state in range(n_states):
            work[state] = vector_exp(max(work[state] - top, -WIDEST_GAP))
            total += work[state]
        for state in range(n_states):
            probabilities[row, state] = work[state] / total
            work[state] = weight * ((state == y[row]) - probabilities[row, state])
        if weight == 0:
            continue

        loglik += weight * np.log(probabilities[row, y[row]])
        for block in range(n_blocks):
            residuals = load(work, block)
            for entry in range(n_free):
                at = block * width + np.int64(columns[row, entry])
                store(free_sums, at, multiply_add(spread(values[row, entry]), residuals, load(free_sums, at)))
        for entry in range(n_tied):
            place = np.uint64(n_free + entry)
            tied_sums[columns[row, place]] += values[row, place] * work[states[row, entry]]
    return loglik


@vector_kernel
def _add_products(
    columns: Any, values: Any, states: Any, targets: IntArray, variances: FloatArray, units: FloatArray,
    effects: FloatArray, used: IntArray, products: FloatArray,
) -> None:  # fmt: skip
    """For one block of states, add up variance * effect of one column * effect of another over the rows.

    A column's effect on the scores is its value times `units[state]`, where here every entry has a state. Each
    column of a row is paired with those before it, and by half with itself. The sum goes to
    `products[targets[column], other column]`, or nowhere if the target is -1. `effects` and `used` are work space.
    """
    zero = spread(0.0)
    for row in range(len(columns)):
        n_used, effect = 0, zero
        for entry in range(columns.shape[1]):
            if values[row, entry] != 0:
                # A tied column may have an entry for every state. Those are merged, to save pairs.
                if n_used == 0 or used[n_used - 1] != columns[row, entry]:
                    used[n_used], n_used, effect = columns[row, entry], n_used + 1, zero
                effect = multiply_add(spread(values[row, entry]), load(units, states[row, entry]), effect)
                store(effects, n_used - 1, effect)
        for one in range(n_used):
            start = targets[used[one]] * products.shape[1]
            if start < 0:
                continue
            weighted = multiply_add(load(effects, one), load(variances, row), zero)
            for other in range(one):
                at = start + used[other]
                store(products, at, multiply_add(weighted, load(effects, other), load(products, at)))
            at, half = start + used[one], multiply_add(load(effects, one), spread(0.5), zero)
            store(products, at, multiply_add(weighted, half, load(products, at)))


def _in_blocks(by_state: FloatArray) -> FloatArray:
    """Turn a (k, states) array into (blocks, k, LANES)."""
    starts = range(0, by_state.shape[1], LANES)
    blocks = aligned_zeros(len(starts), len(by_state), LANES)
    for start, block in zip(starts, blocks, strict=True):
        block[:, : by_state.shape[1] - start] = by_state[:, start : start + LANES]
    return blocks


class ManyStatePasses:
    """Lays out arrays for the kernels, and their results for NumPy."""

    def __init__(self, entries: JoinedEntries, layout: CoefficientLayout) -> None:
        self._entries, self._layout, self._units = entries, layout, _in_blocks(np.eye(layout.n_states))

    def evaluate(
        self, y: IntArray, weights: FloatArray, theta: FloatArray
    ) -> tuple[float, FloatArray, FloatArray]:
        """Return the log-likelihood of the states `y`, its gradient in `theta`, and the (rows, states) probabilities.

        Rows of weight 0 get probabilities too.
        """
        layout = self._layout
        free = _in_blocks(layout.free_part(theta).T)
        tied = theta[-layout.width :]  # so that a tied column's number is its index
        free_sums, tied_sums = aligned_zeros(*free.shape), np.zeros(layout.width)
        probabilities, work = np.empty((len(y), layout.n_states)), aligned_zeros(len(free) * LANES)
        loglik = _evaluate_rows(
            *self._entries, y, weights, free, tied, self._units, work, probabilities, free_sums, tied_sums
        )
        by_state = free_sums.transpose(0, 2, 1).reshape(-1, layout.n_free)[: layout.n_states]
        return loglik, np.concatenate([by_state.ravel(), tied_sums[layout.n_free :]]), probabilities

    def new_information(
        self, rows: IntArray, weights: FloatArray, probabilities: FloatArray, new: IntArray
    ) -> list[FloatArray]:
        """Return each state's (new columns, all columns) information on some `rows`, as `TermInformation` defines it.

        With K states, an entry is the sum over the rows of weight p (1 - p) K / (K - 1) times the effects of its two
        columns on that state's score.

        A pair of two `new` columns is counted once, so among them the transpose is still to be added.
        """
        n_states, width = self._layout.n_states, self._layout.width
        columns, values, tied_states = (array[rows] for array in self._entries)
        # A tied entry raises one centred score. A free entry raises each state's own, and gets the last unit.
        units = _in_blocks(np.vstack([np.eye(n_states) - 1 / n_states, np.ones(n_states)]))
        states = np.full(columns.shape, n_states, np.uint8)
        states[:, columns.shape[1] - tied_states.shape[1] :] = tied_states
        targets = np.full(width, -1)
        targets[new] = np.arange(len(new))
        # The kernel pairs a column with those before it, so the entries of new columns must come last.
        new_last = np.argsort(targets[self._entries.columns[0]] >= 0, kind="stable")
        entries = JoinedEntries(*(array.take(new_last, axis=1) for array in (columns, values, states)))
        variances = weights[:, None] * probabilities * (1 - probabilities) * (n_states / (n_states - 1))

        by_state: list[FloatArray] = []
        effects, used = aligned_zeros(len(new_last), LANES), np.zeros(len(new_last), np.int64)
        for block_variances, block_units in zip(_in_blocks(variances), units, strict=True):
            products = aligned_zeros(len(new), width, LANES)
            _add_products(*entries, targets, block_variances, block_units, effects, used, products)
            by_state.extend(products.transpose(2, 0, 1))
        return by_state[:n_states]
