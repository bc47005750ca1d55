"""The saved form of a model. Saving computes all its inference, as the fitted rows are not saved."""

import math
from typing import Any

import numpy as np

from lagwise.arrays import IntArray
from lagwise.data.coding.coded import features_of
from lagwise.data.coding.schema import Schema
from lagwise.models.base.fields import Fields
from lagwise.models.multivariate.equation import Components, Equation, Mode
from lagwise.models.multivariate.equation_rows import first_cells
from lagwise.models.multivariate.estimation.fitting import METHODS, MOST_CELLS, MOST_STATES
from lagwise.models.multivariate.fitted import System
from lagwise.models.multivariate.inference import Errors, Inference
from lagwise.models.multivariate.inference.drives import Tests
from lagwise.models.multivariate.inference.patterns import Patterns

LARGEST_PARAMETER = 1e50


def _equation_record(equation: Equation | None) -> dict[str, Any] | None:
    if equation is None:
        return None
    return {
        "weights": equation.weights,
        "shares": equation.components.shares,
        "components": equation.components.values,
        "intercept": equation.intercept,
        "loglik": equation.loglik,
        "marginal": equation.marginal,
        "shrinkage": equation.shrinkage,
        "opening": equation.opening,
        "separated": equation.separated,
        "rivals": [one._asdict() for one in equation.rivals],
    }


def system_record(system: System) -> dict[str, Any]:
    inference, tests = system.inference, system.inference.tests
    equations = [
        {
            **(_equation_record(system.equations[series]) or {}),
            "errors": errors._asdict(),
            "patterns": None if patterns is None else patterns._asdict(),
            "refitted": _equation_record((system.refitted or {}).get(series)),
            "uncovered": _equation_record((system.uncovered or {}).get(series)),
        }
        for series, (errors, patterns) in enumerate(
            zip(inference.logit_errors, inference.patterns, strict=True)
        )
    ]
    return {
        "method": system.method,
        "order": system.order,
        "columns": system.columns,
        "spans": system.spans,
        "typical": system.typical,
        "equations": equations,
        "influence": inference.influence,
        "tests": np.stack([tests.statistic, tests.df], axis=2),
        "inflation": tests.inflation,
        "p_values": tests.p_value,
    }


def _read_equation(fields: Fields, first: IntArray, n_states: int, width: int) -> Equation:
    count, n_cells, most = len(first) - 1, int(first[-1]), LARGEST_PARAMETER
    shares = fields.array("shares", np.float64, (n_cells,), 0, 1 + 1e-9)
    fields.require(np.allclose(np.add.reduceat(shares, first[:-1]), 1), "has shares that do not sum to 1")
    if width > 1:
        values = fields.array("components", np.float64, (n_cells, n_states - 1, width), -most, most)
    else:
        values = fields.probabilities("components", (n_cells, n_states))
    if fields.has("intercept"):
        intercept: float | None = fields.number("intercept", -math.inf, most)
        fields.require(intercept == -math.inf or abs(intercept or 0) <= most, "has an intercept out of range")
        weights = fields.array("weights", np.float64, (count,), -most, most)
    else:
        intercept, weights = None, fields.probabilities("weights", (count,))
    return Equation(
        Components(first, shares, values),
        weights,
        intercept,
        fields.number("loglik", -math.inf, nan=True),
        fields.probabilities("marginal", (n_states,)),
        fields.number("shrinkage", 0, 1),
        fields.array("opening", np.float64, (n_states,), 0),
        fields.flag("separated"),
        tuple(
            Mode(one.probabilities("weights", (count,)), one.number("shortfall", 0))
            for one in (fields.children("rivals") if fields.has("rivals") else ())
        ),
    )


def _read_errors(saved: Fields, equation: Equation) -> Errors:
    values = equation.components.values
    errors = Errors(
        saved.array("weights", np.float64, equation.weights.shape, 0, nan=True),
        saved.number("intercept", 0, nan=True),
        saved.array(
            "coefficients",
            np.float64,
            (*values.shape, values.shape[2]) if values.ndim == 3 else (0,) * 4,
            nan=True,
        ),
        saved.flag("identified"),
    )
    if saved.has("baselines"):
        errors = errors._replace(
            baselines=saved.array("baselines", np.int64, (len(values),), 0, values.shape[1])
        )
    if saved.has("weights_df"):
        weights, coefficients = (
            saved.number(name, -1, math.inf) for name in ("weights_df", "coefficients_df")
        )
        errors = errors._replace(weights_df=weights, coefficients_df=coefficients)
    return errors


def _read_patterns(saved: Fields) -> Patterns:
    span = saved.integer("span", 1)
    cycles = saved.array("cycles", np.float64, (None,), 0, span)
    return Patterns(saved.number("p_value", 0, 1), saved.flag("by_sequence"), cycles, span)


def _read_tests(fields: Fields, n_series: int) -> list[Tests]:
    shape = (n_series, n_series)
    pairs = fields.array("tests", np.float64, (*shape, 2), 0, nan=True)
    if not fields.has("p_values"):
        return [Tests.by_chi_square(*one.T) for one in pairs]
    inflation = fields.array("inflation", np.float64, shape, 0, nan=True)
    p_values = fields.array("p_values", np.float64, shape, 0, 1, nan=True)
    return [Tests(*one) for one in zip(pairs[..., 0], pairs[..., 1], inflation, p_values, strict=True)]


def read_system(fields: Fields, schema: Schema) -> System:
    fields.require(max(schema.n_states) <= MOST_STATES, f"should have at most {MOST_STATES} states a series")
    order, n_series = fields.integer("order", 1, MOST_CELLS // sum(schema.n_states)), len(schema.series)
    columns = fields.array("columns", np.int64, (None,), 0, len(features_of(schema.covariates)) - 1)
    fields.require((np.diff(columns) > 0).all(), "has columns out of order")
    children, first = fields.children("equations"), first_cells(schema.n_states, order)
    fields.require(len(children) == n_series, "should have one equation per series")
    sizes, width = schema.n_states, 1 + len(columns)
    equations = [_read_equation(one, first, size, width) for one, size in zip(children, sizes, strict=True)]
    refitted, uncovered = (
        {
            series: _read_equation(child.child(name), first, sizes[series], terms)
            for series, child in enumerate(children)
            if child.has(name)
        }
        for name, terms in (("refitted", width), ("uncovered", 1))
    )
    method = fields.text("method", (*METHODS, "given"))
    links = {one.intercept is None for one in (*equations, *refitted.values())}
    fields.require(
        len(links) == 1
        and method in (("given", "joint", "two-step", "lp") if True in links else ("given", "probit"))
        and all(one.intercept is None for one in uncovered.values()),
        "has equations that do not match its method",
    )
    inference = Inference.given(
        [_read_errors(child.child("errors"), one) for child, one in zip(children, equations, strict=True)],
        fields.array("influence", np.float64, (n_series, n_series, order + 1), 0, 2, nan=True),
        _read_tests(fields, n_series),
        [_read_patterns(child.child("patterns")) if child.has("patterns") else None for child in children],
    )
    spans, typical = fields.array("spans", np.float64, (len(columns), 2), -1e30, 1e30), None
    if fields.has("typical"):
        typical = fields.array("typical", np.float64, (len(columns), None), -1e30, 1e30)
        fields.require(typical.shape[1], "has no typical rows")
    return System(schema, method, order, columns, spans, equations, inference, refitted, uncovered, typical)
