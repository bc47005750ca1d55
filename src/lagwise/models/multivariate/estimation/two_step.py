"""The published estimators, which fit each component alone and then the weights.

`fit_components` is the first step. `fit_two_step` then finds the weights by maximum likelihood, as in Vasconcelos,
"Generalized Multivariate Markov Chains", and `fit_programme` by the linear programme of Ching, Fung and Ng. The
probit link and the joint fit also start from the first step.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. A cell is one state of one component. It has its own probabilities q, or with covariates its own logit.
A `sample` is an equation's rows: the states `y`, and the `inputs`, which are each row's `cells` (components, rows),
its `design` (an intercept and the covariates) and its weight. Component g has the cells from `first[g]` to below
`first[g + 1]`, and higher numbers mean a missing state. The log-likelihood is the weighted sum over
rows of ln(sum_g weight_g * q_g(y)).

`inputs.totals` is the weight of the rows in each cell, `inputs.shares` its share within the component, and
`sample.totals` the weight of each state. `inputs.by_cell.rows[g]` lists the rows in the order of their cells in
component g, with cell c from `starts[c]` to `stops[c]`.
"""

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.errors import LagwiseError
from lagwise.models.multivariate.equation import Components, EquationEstimate
from lagwise.models.multivariate.equation_rows import EquationRows
from lagwise.numerics.logit_ranges.likelihood import RangeDesign
from lagwise.numerics.logit_ranges.regular import LogitFit, fit_blocks
from lagwise.numerics.logit_ranges.rows import LogitTasks, RowsInMemory
from lagwise.numerics.newton import MAX_STEPS

_TOLERANCE = 1e-12  # Newton decrement, per unit of weight
_SETTLED_STEP = 1e-3  # in log-odds; a fit that ends with a longer step may be running off
_WELL_CONDITIONED = 1e-7  # a smaller ratio of the least to the greatest curvature suggests collinearity


def transition_counts(sample: EquationRows) -> FloatArray:
    """(cells, states): the weight of each transition."""
    inputs, size = sample.inputs, int(sample.inputs.first[-1]) * sample.n_states
    counts = [
        np.bincount(one * sample.n_states + sample.y, inputs.weights, size)[:size] for one in inputs.cells
    ]
    return np.sum(counts, axis=0).reshape(-1, sample.n_states)


def additive_dimension(sample: EquationRows) -> int:
    """The number of parameters that a mixture without covariates identifies: one common distribution, and each
    cell's difference from its component's first.
    """
    n_cells, n_components = int(np.count_nonzero(sample.inputs.shares)), len(sample.inputs.cells)
    return (sample.n_states - 1) * (1 + n_cells - n_components)


def _frequencies(sample: EquationRows) -> EquationEstimate:
    """The first step without covariates: each cell's transition frequencies, or overall ones if it is empty."""
    counts = transition_counts(sample)
    counts[sample.inputs.totals == 0] = sample.totals
    components = Components(
        sample.inputs.first, sample.inputs.shares, counts / counts.sum(axis=1, keepdims=True)
    )
    return EquationEstimate(components, np.empty(0), np.nan, additive_dimension(sample))


def rows_by_cell(sample: EquationRows, component: int) -> RowsInMemory:
    """The rows for the logit engine, sorted so that each cell of one component is a range of them."""
    inputs = sample.inputs
    rows = inputs.by_cell.rows[component].astype(np.intp)
    design = RangeDesign.complete(
        inputs.design.take(rows, axis=1), sample.y.take(rows), inputs.weights.take(rows)
    )
    return RowsInMemory(design, sample.n_states)


def _blocks_of(sample: EquationRows, cells: IntArray) -> IntArray:
    """(cells, 3): the start and the stop of each cell's range of rows, and its number of columns."""
    by_cell, widths = sample.inputs.by_cell, np.full(len(cells), len(sample.inputs.design))
    return np.column_stack([by_cell.starts[cells], by_cell.stops[cells], widths])


def careful_logits(sample: EquationRows, rows: RowsInMemory, cells: IntArray) -> dict[int, LogitFit]:
    """Fit the logits of some cells of one component, with a search for separation and collinearity."""
    fits = fit_blocks(rows, _blocks_of(sample, cells)) if len(cells) else []
    return dict(zip(cells.tolist(), fits, strict=True))


def _logits(sample: EquationRows) -> EquationEstimate:
    """The first step with covariates: a multinomial logit for each cell.

    Most cells are regular, and a bare Newton fit is several times quicker than one that looks for separation and
    collinearity. So only the cells that it leaves in doubt get the careful fit.
    """
    inputs = sample.inputs
    width, counts = len(inputs.design), transition_counts(sample)
    # A cell that no row is in keeps these log-odds, which are those of the target's frequencies.
    smoothed = np.where(inputs.totals[:, None] > 0, counts, sample.totals) + 0.5
    values = np.zeros((len(counts), sample.n_states - 1, width))
    values[:, :, 0] = np.log(smoothed[:, 1:] / smoothed[:, :1])
    ranks = np.where(inputs.totals > 0, width, 0)  # the number of columns that each cell's logit can estimate
    separated, in_doubt = False, inputs.totals > 0
    for component in range(len(inputs.cells) if sample.n_states > 1 else 0):
        rows, cells = rows_by_cell(sample, component), np.arange(*inputs.first[component : component + 2])
        # A cell in which some state never occurs is separated, so it goes straight to the careful fit.
        tried = cells[counts[cells].min(axis=1) > 0]
        if len(tried):
            blocks, columns = _blocks_of(sample, tried), np.ones((len(tried), width), dtype=bool)
            # One logit for each cell, on all columns, with a tolerance in proportion to its rows and no prior.
            tasks = LogitTasks.from_totals(
                blocks, columns, counts[tried], _TOLERANCE * inputs.totals[tried], 0.0
            )
            found = rows.solve(tasks, details=True)
            # The solver gives (cells, columns, states), with the first state as the baseline.
            values[tried] = found.coefficients[:, :, 1:].transpose(0, 2, 1)
            spectra, steps = np.linalg.eigvalsh(found.information), np.abs(found.last_steps).max(axis=(1, 2))
            in_doubt[tried] = ~(
                (spectra[:, 0] > _WELL_CONDITIONED * spectra[:, -1]) & (steps < _SETTLED_STEP)
            )
        for cell, fit in careful_logits(sample, rows, cells[in_doubt[cells]]).items():
            values[cell], ranks[cell] = fit.coefficients, len(fit.kept)
            separated = separated or fit.separated
    return EquationEstimate(
        components=Components(inputs.first, inputs.shares, values),
        weights=np.empty(0),
        loglik=np.nan,
        n_params=(sample.n_states - 1) * int(ranks.sum()),
        separated=separated,
        collinear=bool(((ranks > 0) & (ranks < width)).any()),
    )


def fit_components(sample: EquationRows) -> EquationEstimate:
    """The first step: fit each component as if it were the only one. The estimate has no weights yet."""
    return _logits(sample) if sample.has_covariates else _frequencies(sample)


def weight_derivatives(
    observed: FloatArray, mass: FloatArray, mixed: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The gradient of the log-likelihood in the weights, and minus its Hessian.

    `observed` is (components, rows), with q_g(y) for the state that occurred. `mass` is the weight of each row, and
    `mixed` is weights @ observed.
    """
    ratios = observed / mixed
    weighted = ratios * mass
    return weighted.sum(axis=1), weighted @ ratios.T


def _best_nonnegative(information: FloatArray, slope: FloatArray, weights: FloatArray) -> FloatArray:
    """The maximum of the quadratic approximation over weights of at least 0."""
    information.flat[:: len(weights) + 1] *= 1 + 1e-10  # two components may be the same
    information.flat[:: len(weights) + 1] += 1e-12
    target = weights + np.linalg.solve(information, slope)
    if target.min() >= 0:
        return target
    from scipy.optimize import nnls

    # With information L L', this is least squares in L' w under the constraint that w is not negative.
    factor = np.linalg.cholesky(information)
    return nnls(factor.T, factor.T @ weights + np.linalg.solve(factor, slope), maxiter=100 * len(weights))[0]


def likeliest_weights(observed: FloatArray, row_weights: FloatArray) -> tuple[FloatArray, float, bool]:
    """The weights on the simplex that maximise the log-likelihood, its value, and whether the search converged.

    With their sum subtracted from the mean log-likelihood, the weights sum to 1 at the maximum, so only their signs
    constrain them. This is sequential quadratic programming: each step maximises the quadratic approximation under
    those constraints, which gives exact zeros. The step's length is known without evaluating the likelihood.
    """
    mass, weights = row_weights / row_weights.sum(), np.full(len(observed), 1 / len(observed))
    mixed, converged = weights @ observed, False
    for _ in range(MAX_STEPS):
        gradient, information = weight_derivatives(observed, mass, mixed)
        step = _best_nonnegative(information, gradient - 1, weights) - weights
        change = step @ observed
        # Where no probability moves by half, the approximation holds and the whole step goes uphill.
        length = min(1.0, 0.5 / max(float(-(change / mixed).min()), 0.5))
        weights, mixed = weights + length * step, mixed + length * change
        converged = bool((gradient - 1) @ step < _TOLERANCE and length == 1)
        if converged:
            break
    total = weights.sum()
    return weights / total, float(row_weights @ np.log(mixed / total)), converged


def fit_two_step(sample: EquationRows, first_step: EquationEstimate) -> EquationEstimate:
    """The second step: the likeliest weights for the components of the first."""
    weights, loglik, converged = likeliest_weights(
        first_step.components.observed(sample), sample.inputs.weights
    )
    n_params = first_step.n_params
    # Only with covariates do the weights add parameters that the components do not already account for.
    if sample.has_covariates and sample.n_states > 1:
        n_params += len(weights) - 1
    return first_step._replace(weights=weights, loglik=loglik, n_params=n_params, converged=converged)


def fit_programme(
    sample: EquationRows, first_step: EquationEstimate, stationary: FloatArray, own: FloatArray
) -> EquationEstimate:
    """The weights with which the sources' state frequencies best imply those of the target.

    They minimise the largest gap over the states. `stationary` has the frequency of each cell's state in its whole
    series, and `own` has the frequencies of the target.
    """
    from scipy.optimize import linprog

    components = first_step.components
    # (states, components): the target's frequencies that each component would imply alone.
    implied = np.add.reduceat(stationary[:, None] * components.values, components.first[:-1]).T
    # The gaps shrink like 1 / rows, and unscaled would fall below the solver's tolerance.
    gaps = implied - own[:, None]
    gaps = np.where(np.abs(gaps) > 1e-14, gaps, 0.0) / max(float(np.abs(gaps).max()), 1e-14)
    # The variables are the weights, and then a bound on every gap, which is minimised.
    count, slack = gaps.shape[1], -np.ones((len(gaps), 1))
    cost = np.append(np.zeros(count), 1.0)
    # The constraints are -bound <= gaps @ weights <= bound, and that the weights sum to 1.
    solved = linprog(
        cost, np.block([[gaps, slack], [-gaps, slack]]), np.zeros(2 * len(gaps)), [1 - cost], [1.0]
    )
    if not solved.success:
        raise LagwiseError(f"The linear programme failed ({solved.message}). Use estimator='two-step'.")
    weights = np.maximum(solved.x[:count], 0.0)
    weights /= weights.sum()
    # With holes, the chosen component may rule out a row that it never saw.
    with np.errstate(divide="ignore"):
        loglik = sample.inputs.weights @ np.log(weights @ components.observed(sample))
    return first_step._replace(weights=weights, loglik=float(loglik))
