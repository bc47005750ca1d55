"""Passes over the rows of a design in which every row has the same number of entries.

A free entry has a coefficient for each next state. A tied entry has one coefficient, and adds to one state.
Arrays by state are padded to a multiple of LANES, so that the loops over states run in whole vectors.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lagwise.arrays import FloatArray
from lagwise.numerics.jit import vector_helper, vector_kernel

LANES = 4


class Entries(NamedTuple):
    """Each array is (rows, entries)."""

    free_columns: Any
    free_values: Any
    tied_columns: Any
    tied_values: Any
    tied_states: Any


@intrinsic  # type: ignore[untyped-decorator]
def _add_lanes(_: Any, target: Any, place: Any, source: Any, start: Any, factor: Any) -> Any:
    """Add `factor` times LANES values of `source` to those of `target`, both counted flat.

    The compiler's own vector loops only pay for far more states than most data have.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        pointers = []
        for at in (0, 2):
            array = context.make_array(signature.args[at])(context, builder, arguments[at])
            pointers.append(
                builder.bitcast(builder.gep(array.data, [arguments[at + 1]]), vector.as_pointer())
            )
        factors = ir.Constant(vector, None)
        for lane in range(LANES):
            factors = builder.insert_element(factors, arguments[4], ir.IntType(32)(lane))
        old, added = (builder.load(pointer, align=8, typ=vector) for pointer in pointers)
        builder.store(builder.fadd(old, builder.fmul(added, factors)), pointers[0], align=8)

    return types.void(target, types.int64, source, types.int64, types.float64), generate


@vector_helper
def _score(
    entries: Entries, row: int, free: FloatArray, tied: FloatArray, scores: FloatArray, n_states: int
) -> None:
    for block in range(len(scores) // LANES):
        first = second = third = fourth = 0.0
        state = np.uint64(block * LANES)
        for entry in range(entries.free_columns.shape[1]):
            line, value = free[entries.free_columns[row, entry]], entries.free_values[row, entry]
            first += value * line[state]
            second += value * line[state + np.uint64(1)]
            third += value * line[state + np.uint64(2)]
            fourth += value * line[state + np.uint64(3)]
        place = block * LANES
        scores[place], scores[place + 1], scores[place + 2], scores[place + 3] = first, second, third, fourth
    if n_states == 2:  # every entry is then tied to the second state
        total = 0.0
        for entry in range(entries.tied_columns.shape[1]):
            total += entries.tied_values[row, entry] * tied[entries.tied_columns[row, entry]]
        scores[1] += total
        return
    for entry in range(entries.tied_columns.shape[1]):
        value = entries.tied_values[row, entry]
        scores[entries.tied_states[row, entry]] += value * tied[entries.tied_columns[row, entry]]


@vector_kernel
def sweep(
    entries: Entries, y: Any, weights: FloatArray, free: FloatArray, tied: FloatArray, laws: FloatArray,
    curving: bool, free_sums: FloatArray, tied_sums: FloatArray,
) -> float:  # fmt: skip
    """Fill `laws`, add the gradient to the sums, and return the log-likelihood.

    If `curving`, add instead the information at `laws` times the coefficients.
    `free` and its sums are (columns, states).
    """
    n_states, loglik = laws.shape[1], 0.0
    padded = free.shape[1]
    work = np.zeros(padded)
    for row in range(len(y)):
        weight = weights[row]
        if curving and weight == 0:
            continue
        _score(entries, row, free, tied, work, n_states)
        if curving:
            mean = 0.0
            for state in range(n_states):
                mean += laws[row, state] * work[state]
            for state in range(n_states):
                work[state] = weight * laws[row, state] * (work[state] - mean)
        else:
            top, total = work[0], 0.0
            for state in range(n_states):
                top = max(top, work[state])
            for state in range(n_states):
                work[state] = np.exp(max(work[state] - top, -200.0))
                total += work[state]
            for state in range(n_states):
                laws[row, state] = work[state] / total
                work[state] = weight * ((state == y[row]) - laws[row, state])
            if weight == 0:
                continue
            loglik += weight * np.log(laws[row, y[row]])
        for entry in range(entries.free_columns.shape[1]):
            column, value = entries.free_columns[row, entry], entries.free_values[row, entry]
            for block in range(padded // LANES):
                _add_lanes(free_sums, column * padded + block * LANES, work, block * LANES, value)
        for entry in range(entries.tied_columns.shape[1]):
            value = entries.tied_values[row, entry]
            tied_sums[entries.tied_columns[row, entry]] += value * work[entries.tied_states[row, entry]]
    return loglik


@vector_kernel
def add_information(
    entries: Entries, weights: FloatArray, laws: FloatArray, free: FloatArray, tied: FloatArray
) -> None:
    """Add half of the information, so that adding the transpose gives the whole.

    `free` is (columns, columns, states): each state's own block, without the blocks between states.
    """
    n_states = laws.shape[1]
    padded = free.shape[2]
    variances = np.zeros(padded)
    for row in range(len(weights)):
        if weights[row] == 0:
            continue
        for state in range(n_states):
            variances[state] = weights[row] * laws[row, state] * (1 - laws[row, state])
        for one in range(entries.free_columns.shape[1]):
            column, value = entries.free_columns[row, one], np.float64(entries.free_values[row, one])
            for other in range(one + 1 if value != 0 else 0):
                product = value * entries.free_values[row, other] * (0.5 if other == one else 1.0)
                place = (column * len(free) + entries.free_columns[row, other]) * padded
                for block in range(padded // LANES):
                    _add_lanes(free, place + block * LANES, variances, block * LANES, product)
        for one in range(entries.tied_columns.shape[1]):
            column, own = entries.tied_columns[row, one], entries.tied_states[row, one]
            value = weights[row] * entries.tied_values[row, one] * laws[row, own]
            for other in range(one + 1 if value != 0 else 0):
                state = entries.tied_states[row, other]
                product = value * entries.tied_values[row, other] * ((state == own) - laws[row, state])
                tied[column, entries.tied_columns[row, other]] += product * (0.5 if other == one else 1.0)
