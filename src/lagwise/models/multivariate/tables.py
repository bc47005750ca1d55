"""The tables of a model, in the user's labels and units. The estimator's methods and `summary` return them.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. A cell is one state of one component. It has its own probabilities q, or with covariates its own logit.
A source's influence is how far knowing it moves the target's probabilities.

`system.weights` is (targets, sources, lags), and `system.inference.influence` has one more column, for all lags
together. An equation's `components` have the first cell of each component (`first`), each cell's share of its
component's rows (`shares`), and `values`. Those are (cells, states) probabilities, or (cells, states - 1, terms)
log-odds against the first state.
"""

from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.display.words import joined
from lagwise.models.multivariate.conditionals import features_used
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.fitted import FittedSystem
from lagwise.models.multivariate.inference.errors import contrasts
from lagwise.models.multivariate.inference.patterns import shared_causes
from lagwise.numerics.dependence import t_p_value


def _wald(estimates: FloatArray, errors: FloatArray, df: Any) -> dict[str, FloatArray]:
    """The columns of a t test that each estimate is 0."""
    with np.errstate(all="ignore"):
        z = estimates / np.where(errors > 0, errors, np.nan)
    return {"estimate": estimates, "std_error": errors, "z": z, "p_value": t_p_value(z, df)}


def weight_range(equation: Equation) -> tuple[FloatArray, FloatArray]:
    """The least and the greatest value of each weight that give the same probabilities, for an equation without
    covariates.

    What a component gives a state in all its cells could belong to any other component.
    """
    components = equation.components
    # A cell with no rows is set to 1, so that it never gives the minimum.
    table = np.where(components.shares[:, None] > 0, components.values, 1.0)
    movable = equation.weights * np.minimum.reduceat(table, components.first[:-1]).sum(axis=1)
    lowest = (equation.weights - movable).round(12) + 0.0  # adding 0 turns -0 into 0
    return lowest, np.minimum(lowest + movable.sum(), 1.0)


def has_ranges(system: FittedSystem) -> bool:
    """Whether the weights are known only to lie in a range, as in any joint fit of several components without
    covariates.
    """
    return system.method == "joint" and not len(system.columns) and system.weights[0].size > 1


def weight_table(system: FittedSystem) -> pd.DataFrame:
    """The weights with their errors and influence: a row for each target, source and lag."""
    index = pd.MultiIndex.from_product(
        [system.names, system.names, range(1, system.order + 1)], names=["target", "source", "lag"]
    )
    errors = system.inference.errors
    df = np.repeat([one.weights_df for one in errors], system.weights[0].size)
    columns = _wald(system.weights.ravel(), np.concatenate([one.weights for one in errors]), df)
    if has_ranges(system):
        lowest, highest = np.hstack([weight_range(one) for one in system.equations])
        columns |= {"lowest": lowest, "highest": highest}
    return pd.DataFrame(columns | {"influence": system.inference.influence[:, :, :-1].ravel()}, index=index)


def causes_of(system: FittedSystem, target: int, source: int) -> str:
    """In words, what the two series share that could pass for a link. Empty if nothing was found."""
    one, other = system.inference.patterns[target], system.inference.patterns[source]
    return "" if one is None or other is None else joined(shared_causes(one, other))


def drive_table(system: FittedSystem) -> pd.DataFrame:
    """The influence and the test of each link: a row for each target and source."""
    tests = system.inference.tests
    columns = {
        "influence": system.inference.influence[:, :, -1].ravel(),
        "statistic": tests.statistic.ravel(),
        "df": tests.df.ravel(),
        "p_value": tests.p_value.ravel(),
        "inflation": tests.inflation.ravel(),
        "caveat": [causes_of(system, *pair) for pair in np.ndindex(tests.df.shape)],
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_product([system.names] * 2, names=["target", "source"]))


def mode_table(system: FittedSystem) -> pd.DataFrame:
    """The maxima of the likelihood: a row for each target and maximum, and a column for each weight."""
    keys, records = [], []
    for name, equation in zip(system.names, system.equations, strict=True):
        for number, (weights, shortfall) in enumerate([(equation.weights, 0.0), *equation.other_maxima], 1):
            keys.append((name, number))
            records.append([shortfall, *weights])
    sources = [f"{name}, lag {lag + 1}" for name in system.names for lag in range(system.order)]
    return pd.DataFrame(
        records, pd.MultiIndex.from_tuples(keys, names=["target", "mode"]), ["shortfall", *sources]
    )


def equation_table(system: FittedSystem) -> pd.DataFrame:
    """The log-likelihood, any intercept and the shrinkage: a row for each target."""
    equations, errors = system.equations, system.inference.errors
    columns = {"loglik": [one.loglik for one in system.predicting]}
    if equations[0].intercept is not None:
        columns["intercept"] = [one.intercept or 0.0 for one in equations]
        columns["std_error"] = [one.intercept for one in errors]
    columns["shrinkage"] = [one.shrinkage for one in system.predicting]
    return pd.DataFrame(columns, pd.Index(system.names, name="target"))


def coefficient_table(system: FittedSystem) -> pd.DataFrame:
    """The logits of the components that have weight: a row for each cell, state and term, against the cell's
    baseline.
    """
    features, series = features_used(system), system.schema.series
    # This matrix turns coefficients on standardised features into those on the user's own.
    to_units = np.diag([1.0, *(1 / one.scale for one in features)])
    to_units[0, 1:] = [-one.center / one.scale for one in features]
    terms = ["intercept", *(one.name for one in features)]
    cells = [
        (one.name, lag + 1, state) for one in series for lag in range(system.order) for state in one.labels
    ]
    records, baselines, estimates, variances, df = [], [], [], [], []
    for target, equation, errors in zip(series, system.equations, system.inference.logit_errors, strict=True):
        weighted = np.repeat(equation.weights, np.diff(system.first)) != 0
        used = np.flatnonzero(weighted & (equation.components.shares > 0))
        against = np.zeros(len(used), dtype=np.int64) if errors.baselines is None else errors.baselines[used]
        for cell, baseline in zip(used, against, strict=True):
            states = target.labels[:baseline] + target.labels[baseline + 1 :]
            records += [(target.name, *cells[cell], state, term) for state in states for term in terms]
            baselines += [target.labels[baseline]] * (len(states) * len(terms))
        # Turn log-odds against the first state into those against each cell's baseline.
        logits = contrasts(len(target.labels), against) @ equation.components.values[used]
        estimates.append((logits @ to_units.T).ravel())
        # The diagonal of U V U', where U is `to_units` and V the covariance for one cell and state.
        variances.append(np.einsum("ab,ckbd,ad->cka", to_units, errors.coefficients[used], to_units).ravel())
        df.append(np.full(logits.size, errors.coefficients_df))
    keys = pd.DataFrame(
        records, columns=["target", "source", "lag", "source_state", "state", "term"], dtype=object
    )
    spreads = np.concatenate(variances)
    columns = _wald(
        np.concatenate(estimates), np.sqrt(np.where(spreads > 0, spreads, np.nan)), np.concatenate(df)
    )
    return keys.astype({"lag": np.int64}).assign(**columns, baseline=pd.Series(baselines, dtype=object))
