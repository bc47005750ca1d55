"""Passes over the rows of a design with more than two states. Every row has the same number of entries.

A free entry has a coefficient for each next state. A tied entry has one coefficient, and adds to one state.
Inside the kernels, arrays by state are (blocks, ..., LANES).
"""

from typing import Any

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.jit import vector_kernel
from lagwise.numerics.term_logit.entries import Entries
from lagwise.numerics.term_logit.layout import Layout
from lagwise.numerics.term_logit.registers import LANES, aligned_zeros, load, multiply_add, spread, store
from lagwise.numerics.vector_math import vector_exp


@vector_kernel
def _sweep(
    columns: Any, values: Any, states: Any, y: IntArray, weights: FloatArray, free: FloatArray, tied: FloatArray,
    units: FloatArray, work: FloatArray, laws: FloatArray, free_sums: FloatArray, tied_sums: FloatArray,
) -> float:  # fmt: skip
    """Fill `laws`, add the gradient to the sums, and return the log-likelihood."""
    (n_blocks, width, _), n_states, loglik = free.shape, laws.shape[1], 0.0
    n_tied = states.shape[1]
    n_free = columns.shape[1] - n_tied
    for row in range(len(y)):
        for block in range(n_blocks):
            # Four sums in turn, as one addition takes the time of four that do not wait for each other.
            first = second = third = fourth = spread(0.0)
            for entry in range(n_free):
                line = load(free, block * width + columns[row, entry])
                first, second, third, fourth = (
                    second,
                    third,
                    fourth,
                    multiply_add(spread(values[row, entry]), line, first),
                )
            for entry in range(n_tied):
                place = np.uint64(n_free + entry)
                score, unit = (
                    spread(values[row, place] * tied[columns[row, place]]),
                    load(units, block * n_states + states[row, entry]),
                )
                first, second, third, fourth = second, third, fourth, multiply_add(score, unit, first)
            one = spread(1.0)
            store(
                work,
                block,
                multiply_add(one, multiply_add(one, first, second), multiply_add(one, third, fourth)),
            )
        top, total, weight = work[0], 0.0, weights[row]
        for state in range(n_states):
            top = max(top, work[state])
        for state in range(n_states):
            work[state] = vector_exp(max(work[state] - top, -200.0))
            total += work[state]
        for state in range(n_states):
            laws[row, state] = work[state] / total
            work[state] = weight * ((state == y[row]) - laws[row, state])
        if weight == 0:
            continue
        loglik += weight * np.log(laws[row, y[row]])
        for block in range(n_blocks):
            residuals = load(work, block)
            for entry in range(n_free):
                at = block * width + columns[row, entry]
                store(free_sums, at, multiply_add(spread(values[row, entry]), residuals, load(free_sums, at)))
        for entry in range(n_tied):
            place = np.uint64(n_free + entry)
            tied_sums[columns[row, place]] += values[row, place] * work[states[row, entry]]
    return loglik


@vector_kernel
def _add_products(
    columns: Any, values: Any, states: Any, lines: IntArray, variances: FloatArray, units: FloatArray,
    effects: FloatArray, used: IntArray, products: FloatArray,
) -> None:  # fmt: skip
    """For one block of states: each column of a row with those before it, and half with itself.

    `lines` gives a column's line in `products`, or -1 for none. `effects` and `used` are work space.
    """
    zero = spread(0.0)
    for row in range(len(columns)):
        count, effect = 0, zero
        for entry in range(columns.shape[1]):
            if values[row, entry] != 0:
                # A tied column may have an entry for every state, and is quicker as one.
                if count == 0 or used[count - 1] != columns[row, entry]:
                    used[count], count, effect = columns[row, entry], count + 1, zero
                effect = multiply_add(spread(values[row, entry]), load(units, states[row, entry]), effect)
                store(effects, count - 1, effect)
        for one in range(count):
            start = lines[used[one]] * products.shape[1]
            if start < 0:
                continue
            own = multiply_add(load(effects, one), load(variances, row), zero)
            for other in range(one):
                at = start + used[other]
                store(products, at, multiply_add(own, load(effects, other), load(products, at)))
            at, half = start + used[one], multiply_add(load(effects, one), spread(0.5), zero)
            store(products, at, multiply_add(own, half, load(products, at)))


def _in_blocks(by_state: FloatArray) -> FloatArray:
    """From (lines, states)."""
    blocks = aligned_zeros(-(-by_state.shape[1] // LANES), len(by_state), LANES)
    for start, block in zip(range(0, by_state.shape[1], LANES), blocks, strict=True):
        block[:, : by_state.shape[1] - start] = by_state[:, start : start + LANES]
    return blocks


class ManyStates:
    def __init__(self, entries: Entries, layout: Layout) -> None:
        self._entries, self._layout, self._units = entries, layout, _in_blocks(np.eye(layout.n_states))

    def evaluate(
        self, y: IntArray, weights: FloatArray, theta: FloatArray
    ) -> tuple[float, FloatArray, FloatArray]:
        layout = self._layout
        free, tied = (
            _in_blocks(layout.parts(theta)[0].T),
            theta[-layout.width :],
        )  # the tied keep their columns
        free_sums, tied_sums = aligned_zeros(*free.shape), np.zeros(layout.width)
        laws, work = np.empty((len(y), layout.n_states)), aligned_zeros(len(free) * LANES)
        loglik = _sweep(*self._entries, y, weights, free, tied, self._units, work, laws, free_sums, tied_sums)
        by_state = free_sums.transpose(0, 2, 1).reshape(-1, layout.n_free)[: layout.n_states]
        return loglik, np.concatenate([by_state.ravel(), tied_sums[layout.n_free :]]), laws

    def halves(
        self, rows: IntArray, weights: FloatArray, laws: FloatArray, new: IntArray
    ) -> list[FloatArray]:
        """Each state's (new columns, columns) information, as if the scores were unrelated once their mean is off.

        Among the new columns, the transpose is still to be added.
        """
        n_states, width = self._layout.n_states, self._layout.width
        columns, values, tied = self._entries.rows(rows)
        states, lines = np.full(columns.shape, n_states, np.uint8), np.full(width, -1)
        states[:, columns.shape[1] - tied.shape[1] :], lines[new] = tied, np.arange(len(new))
        order = np.argsort(lines[self._entries.columns[0]] >= 0, kind="stable")  # the new come last
        entries = Entries(*(array.take(order, axis=1) for array in (columns, values, states)))
        variances = _in_blocks(weights[:, None] * laws * (1 - laws) * (n_states / (n_states - 1)))
        units = _in_blocks(np.vstack([np.eye(n_states) - 1 / n_states, np.ones(n_states)]))
        found: list[FloatArray] = []
        work = aligned_zeros(len(order), LANES), np.zeros(len(order), np.int64)
        for block in range(len(units)):
            products = aligned_zeros(len(new), width, LANES)
            _add_products(*entries, lines, variances[block], units[block], *work, products)
            found.extend(products.transpose(2, 0, 1))
        return found[:n_states]
