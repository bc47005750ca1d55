"""The tables of a model, in the user's labels and units."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from lagwise.arrays import FloatArray
from lagwise.models.multivariate.conditionals import features_used
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.fitted import System


def _wald(estimates: FloatArray, errors: FloatArray) -> dict[str, FloatArray]:
    with np.errstate(all="ignore"):
        z = estimates / np.where(errors > 0, errors, np.nan)
    return {"estimate": estimates, "std_error": errors, "z": z, "p_value": 2 * ndtr(-np.abs(z))}


def weight_range(equation: Equation) -> tuple[FloatArray, FloatArray]:
    """Without covariates: the least and greatest value of each weight that gives the same laws."""
    components = equation.components
    table = np.where(components.shares[:, None] > 0, components.values, 1.0)
    movable = equation.weights * np.minimum.reduceat(table, components.first[:-1]).sum(axis=1)
    lowest = (equation.weights - movable).round(12) + 0.0
    return lowest, np.minimum(lowest + movable.sum(), 1.0)


def has_ranges(system: System) -> bool:
    return system.method == "joint" and not len(system.columns) and system.weights[0].size > 1


def weight_table(system: System) -> pd.DataFrame:
    """One line per target, source and lag."""
    index = pd.MultiIndex.from_product(
        [system.names, system.names, range(1, system.order + 1)], names=["target", "source", "lag"]
    )
    columns = _wald(system.weights.ravel(), np.concatenate([one.weights for one in system.inference.errors]))
    if has_ranges(system):
        lowest, highest = np.hstack([weight_range(one) for one in system.equations])
        columns |= {"lowest": lowest, "highest": highest}
    return pd.DataFrame(columns | {"influence": system.inference.influence[:, :, :-1].ravel()}, index=index)


def p_values(system: System) -> FloatArray:
    """(targets, sources). A source with nothing of its own to test has the p-value 1."""
    statistics, freedom = np.moveaxis(system.inference.tests, 2, 0)
    return np.where(freedom == 0, 1.0, chdtrc(np.maximum(freedom, 1), statistics))


def drive_table(system: System) -> pd.DataFrame:
    """One line per target and source."""
    tests = system.inference.tests.reshape(-1, 2)
    columns = {
        "influence": system.inference.influence[:, :, -1].ravel(),
        "statistic": tests[:, 0],
        "df": tests[:, 1],
        "p_value": p_values(system).ravel(),
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_product([system.names] * 2, names=["target", "source"]))


def equation_table(system: System) -> pd.DataFrame:
    equations, errors = system.equations, system.inference.errors
    columns = {"loglik": [one.loglik for one in equations]}
    if equations[0].intercept is not None:
        columns["intercept"] = [one.intercept or 0.0 for one in equations]
        columns["std_error"] = [one.intercept for one in errors]
    columns["shrinkage"] = [one.shrinkage for one in equations]
    return pd.DataFrame(columns, pd.Index(system.names, name="target"))


def coefficient_table(system: System) -> pd.DataFrame:
    """The logits of the components that have weight, against the target's first state."""
    features, series = features_used(system), system.schema.series
    to_units = np.diag([1.0, *(1 / one.scale for one in features)])
    to_units[0, 1:] = [-one.center / one.scale for one in features]
    terms = ["intercept", *(one.name for one in features)]
    cells = [
        (one.name, lag + 1, state) for one in series for lag in range(system.order) for state in one.labels
    ]
    lines, estimates, variances = [], [], []
    for target, equation, blocks in zip(series, system.equations, system.inference.covariances, strict=True):
        used = (np.repeat(equation.weights, np.diff(system.first)) != 0) & (equation.components.shares > 0)
        lines += [
            (target.name, *cells[cell], state, term)
            for cell in np.flatnonzero(used)
            for state in target.labels[1:]
            for term in terms
        ]
        estimates.append((equation.components.values[used] @ to_units.T).ravel())
        variances.append(np.einsum("ab,ckbd,ad->cka", to_units, blocks[used], to_units).ravel())
    keys = pd.DataFrame(
        lines, columns=["target", "source", "lag", "source_state", "state", "term"], dtype=object
    )
    spreads = np.concatenate(variances)
    figures = _wald(np.concatenate(estimates), np.sqrt(np.where(spreads > 0, spreads, np.nan)))
    return keys.astype({"lag": np.int64}).assign(**figures)
