"""Newton's method for one logit, inside a kernel. It is the only Newton loop besides `numerics.newton`.

A tree's search makes thousands of fits that take a few microseconds each, which is less than one call from
Python costs. So the kernels of `rows` and `subsets` cannot call `numerics.newton`, and share this loop instead.

With g the gradient of the log posterior and H its information (minus its Hessian), Newton's step is H^-1 g. The
*decrement* is g' H^-1 g, which is twice what that step would gain if the log posterior were quadratic.

A `RangeProblem` names the rows of one fit, its `n_columns`, and `n_free`, the number of states less the reference.
The `Workspace` lists those columns and states, and holds the `information` matrix and one record per coefficient
(value, gradient, step and prior), where number `a * n_free + k` is for column a and state k. `pointer(array, i)`
is row i of a matrix. `helper` and `vector_helper` compile a function that only kernels call.
"""

import math

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.numerics.jit import helper, vector_helper
from lagwise.numerics.logit_ranges.likelihood import (
    RangeDesign,
    RangeProblem,
    Records,
    Workspace,
    loglik_and_derivatives,
)
from lagwise.numerics.newton import MAX_STEPS
from lagwise.numerics.sweeps.lanes import pointer

SINGULAR = 1e-14
"""A pivot below this share of its diagonal entry is only rounding error."""

_MAX_CHANGE = 5.0  # in log-odds; further away, a quadratic says nothing of a logit
_ROUNDING = 1e-12  # the share of the log posterior by which a step may seem to go downhill


@vector_helper
def cholesky(matrix: FloatArray, size: int, threshold: float) -> None:
    """Replace the lower triangle of the leading `size` rows by its Cholesky factor L.

    The pivots are the diagonal of L. A column is skipped, with a pivot of 0, if the earlier ones explain all but the
    share `threshold` of its diagonal entry.
    """
    for i in range(size):
        row = pointer(matrix, i)
        for j in range(i + 1):
            above, rest = pointer(matrix, j), row[j]
            for m in range(j):
                rest -= row[m] * above[m]
            if j < i:
                row[j] = rest / above[j] if above[j] > 0 else 0.0
            else:
                # The 1e-280 also skips a column that has all but underflowed, as dividing by it could overflow.
                row[i] = math.sqrt(rest) if rest > threshold * row[i] + 1e-280 else 0.0


@helper
def solve_for_step(factor: FloatArray, coefficients: Records, size: int) -> float:
    """Solve L L' step = gradient, where `factor` is L, and return the decrement. A skipped column gets no step.

    The first loop solves L z = gradient, so that the decrement is z'z. The second solves L' step = z.
    """
    decrement = 0.0
    for i in range(size):
        rest, pivot = coefficients[i].gradient, factor[i, i]
        for j in range(i):
            rest -= factor[i, j] * coefficients[j].step
        rest = rest / pivot if pivot > 0 else 0.0
        coefficients[i].step = rest
        decrement += rest * rest
    for i in range(size - 1, -1, -1):
        rest, pivot = coefficients[i].step, factor[i, i]
        for j in range(i + 1, size):
            rest -= factor[j, i] * coefficients[j].step
        coefficients[i].step = rest / pivot if pivot > 0 else 0.0
    return decrement


@helper
def _add_prior(problem: RangeProblem, coefficients: Records, information: FloatArray) -> float:
    """Add the derivatives of the normal prior, and return its log density without the constant.

    Within a column, each of the K = n_free + 1 states has an independent effect of precision 2 P, where P is
    `prior_precision`. The difference of two effects, which is a log-odds, then has the precision P whichever state is
    the reference. The column's coefficients are the differences from the reference, so their precision matrix is
    Q = 2 P (I - 1 1' / K), as in `logit.symmetric_precision`.

    With d their distances from the prior mean, the log density is -d' Q d / 2, the gradient is -Q d and the
    information is Q. The loops use Q d = 2 P (d - `mean`), where `mean` is sum(d) / K.
    """
    n_free, log_prior = problem.n_free, 0.0
    for first in range(0, problem.n_columns * n_free, max(n_free, 1)):
        mean = 0.0
        for i in range(first, first + n_free):
            mean += (coefficients[i].value - coefficients[i].prior_mean) / (n_free + 1)
        for i in range(first, first + n_free):
            one = coefficients[i]
            precision, distance = 2 * one.prior_precision, one.value - one.prior_mean
            log_prior -= precision * distance * (distance - mean) / 2
            one.gradient -= precision * (distance - mean)
            for j in range(first, i + 1):
                information[i, j] += precision * ((i == j) - 1 / (n_free + 1))
    return log_prior


@helper
def find_mode(
    design: RangeDesign, problem: RangeProblem, space: Workspace, tolerance: float, short_step: float
) -> tuple[float, float]:
    """Move the coefficients from their present values to the posterior mode.

    The search stops once the decrement is below `tolerance`, or the step's largest entry times max(decrement, 1) is
    below `short_step`. The last step is taken without another pass over the rows, and its gain is taken to be half
    the decrement. The error of that guess grows with both the step and the decrement, hence their product. If
    neither rule is met, the search ends silently after 2 `MAX_STEPS` passes.

    The last step is left in the coefficients' `step`, and the Cholesky factor of the information in
    `space.information`. Where the columns separate the states and there is no prior, no maximum exists. The
    log-likelihood then comes within about `tolerance` of its supremum while the steps stay long.

    Returns the log posterior at the mode, without the prior's constant, and the Occam penalty: how far
    Laplace's approximation to the log evidence lies below that. Without a prior the penalty is 0.
    """
    coefficients, information = space.coefficients, space.information
    size, peak = problem.n_columns * problem.n_free, -np.inf
    for _ in range(2 * MAX_STEPS):  # a retreat takes a pass too
        value = loglik_and_derivatives(design, problem, space) + _add_prior(
            problem, coefficients, information
        )
        # `peak` is the last value accepted. It is at most 0, so 1 - peak is 1 plus its size. The test is written
        # with `not`, so that a value of NaN counts as a fall too.
        if not value >= peak - _ROUNDING * (1 - peak):  # the step overshot, so keep only a quarter of it
            for i in range(size):
                one = coefficients[i]
                one.value -= 0.75 * one.step
                one.step *= 0.25
            continue
        cholesky(information, size, SINGULAR)
        peak, decrement = value, solve_for_step(information, coefficients, size)
        # Scale the step down, if need be, so that no coefficient changes by more than `limit`.
        longest, limit = 0.0, _MAX_CHANGE
        for i in range(size):  # large coefficients may triple, so that a distant mode is reached soon
            one = coefficients[i]
            longest, limit = max(longest, abs(one.step)), max(limit, 2 * abs(one.value))
        for i in range(size):
            one = coefficients[i]
            one.step *= limit / max(longest, limit)
            one.value += one.step
        if decrement < tolerance or max(decrement, 1.0) * longest < short_step:
            peak += decrement / 2
            break
    occam = 0.0
    if size and coefficients[0].prior_precision > 0:
        # The penalty is half of log det(information) - log det(prior precision). With P its `prior_precision`, a
        # column's prior has the determinant (2 P)^n_free / (n_free + 1). `information` holds the Cholesky factor.
        occam = problem.n_columns * math.log(problem.n_free + 1.0) / 2
        for i in range(size):
            # The prior alone gives a ratio of at least 1 / (n_free + 1), so a smaller one is rounding error.
            ratio = max(
                information[i, i] ** 2 / (2 * coefficients[i].prior_precision), 1 / (problem.n_free + 1)
            )
            occam += math.log(ratio) / 2
    return peak, occam
