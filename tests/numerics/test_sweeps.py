"""Every sweep against a plain loop over the same formula, for every length of the masked rest."""

import inspect

import numpy as np

from lagwise.numerics.jit import kernel, vector_kernel
from lagwise.numerics.sweeps import logit_rows as sweeps
from lagwise.numerics.sweeps.lanes import LANES, pointer
from lagwise.numerics.vector_math import vector_exp, vector_log


@kernel
def run_all(n, table, y, sums):
    """Sweep i writes to row i of the table and to `sums[i]`. All read from the last three rows."""
    x, other, weights, codes = (
        pointer(table, (15, 1)),
        pointer(table, (16, 1)),
        pointer(table, (17, 1)),
        pointer(y, 1),
    )
    sums[0, 0] = sweeps.dot(n, x, other)
    sums[1, 0], sums[1, 1] = sweeps.two_dots(n, x, other, weights)
    sweeps.fill(n, pointer(table, 2), 0.25)
    sweeps.shift(n, pointer(table, 3), x, 0.25)
    sweeps.add_scaled(n, pointer(table, 4), x, 0.25)
    sums[5, 0], sums[5, 1] = sweeps.multiply(n, pointer(table, 5), weights, x)
    sweeps.complete_weights(n, pointer(table, 6), weights, codes, 1)
    sums[7, 0] = sweeps.binary_probabilities(n, pointer(table, 7), codes, 1, weights)
    sums[8, 0] = sweeps.track_largest(n, pointer(table, 8), x, codes, 1, weights)
    sweeps.add_odds(n, pointer(table, 9), pointer(table, 0), x)
    sums[10, 0] = sweeps.invert_total(n, pointer(table, 10), x, weights)
    sums[11, 0] = sweeps.residuals(n, pointer(table, 11), x, codes, 1, weights)
    sums[12, 0] = sweeps.covariances(n, pointer(table, 12), x, other, True, weights)
    sums[13, 0] = sweeps.add_variance(n, pointer(table, 13), pointer(table, 1), x, weights)
    sums[14, 0], sums[14, 1], sums[14, 2] = sweeps.moments(n, x, other, weights)


def plain_loop(n, table, y, sums):
    for i in range(n):
        (x, other, w), hit, row = table[15:, i + 1], y[i + 1] == 1, table[:, i]
        sums[0, 0] += x * other
        sums[1, :2] += x * other, x * w
        row[2:7] = 0.25, x + 0.25, row[4] + 0.25 * x, w * x, w * (y[i + 1] >= 1)
        sums[5, :2] += w * x, w * x * x
        row[7] = 1 / (1 + np.exp(-row[7]))
        sums[7, 0] += w * np.log(row[7] if hit else 1 - row[7])
        row[8] = max(row[8], x)
        sums[8, 0] += w * x * hit
        row[0] = np.exp(row[0] - x)
        row[9] += row[0]
        sums[10, 0] += w * np.log(1 + row[10] * np.exp(x))
        row[10:13] = 1 / (row[10] + np.exp(-x)), w * (hit - x), w * x * (1 - other)
        sums[11:13, 0] += row[11:13]
        row[13] += w * max(x, 0) * (1 - x)
        row[1] -= x
        sums[13, 0] += w * max(x, 0)
        sums[14] += other * x, w * x, w * x * x


def test_every_sweep_equals_a_plain_loop_and_reads_only_its_rows():
    rng = np.random.default_rng(0)
    for n in range(2 * LANES + 2):
        table, y = 2 * rng.normal(size=(18, 3 * LANES)), rng.integers(3, size=n + 2, dtype=np.int32)
        table[10] = np.abs(table[10])
        table[15:, 0] = table[15:, n + 1 :] = np.nan
        expected, (sums, expected_sums) = table.copy(), np.zeros((2, 15, 3))
        run_all(n, table, y, sums)
        plain_loop(n, expected, y, expected_sums)
        np.testing.assert_allclose(table[:, :n], expected[:, :n], rtol=1e-13, atol=1e-14)
        np.testing.assert_allclose(sums, expected_sums, rtol=1e-11, atol=1e-12)
    assert inspect.getsource(sweeps).count("\n@sweep(") == len(sums), "add the new sweep to this test"


@vector_kernel
def exp_and_log(x, positive, out):
    for i in range(len(x)):
        out[0, i], out[1, i] = vector_exp(x[i]), vector_log(positive[i])


def test_vector_math_matches_numpy():
    x = np.concatenate([np.linspace(-690, 690, 5001), np.linspace(-1, 1, 5001)])
    out = np.empty((2, len(x)))
    exp_and_log(x, np.exp(x), out)
    np.testing.assert_allclose(out[0], np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(out[1], np.log(np.exp(x)), rtol=1e-15)
