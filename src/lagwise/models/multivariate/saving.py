"""The saved form of a model. Saving computes all its inference, as the fitted rows are not saved."""

import math
from typing import Any

import numpy as np

from lagwise.arrays import IntArray
from lagwise.data.coding.coded import features_of
from lagwise.data.coding.schema import Schema
from lagwise.models.base.fields import Fields
from lagwise.models.multivariate.equation import Components, Equation
from lagwise.models.multivariate.equation_rows import first_cells
from lagwise.models.multivariate.estimation.fitting import METHODS, MOST_CELLS, MOST_STATES
from lagwise.models.multivariate.fitted import System
from lagwise.models.multivariate.inference import Errors, Inference

LARGEST_PARAMETER = 1e50


def system_record(system: System) -> dict[str, Any]:
    equations = [
        {
            "weights": one.weights,
            "shares": one.components.shares,
            "components": one.components.values,
            "intercept": one.intercept,
            "loglik": one.loglik,
            "marginal": one.marginal,
            "shrinkage": one.shrinkage,
            "opening": one.opening,
            "separated": one.separated,
            "errors": errors._replace(coefficients=covariances)._asdict(),
        }
        for one, errors, covariances in zip(
            system.equations, system.inference.errors, system.inference.covariances, strict=True
        )
    ]
    return {
        "method": system.method,
        "order": system.order,
        "columns": system.columns,
        "spans": system.spans,
        "equations": equations,
        "influence": system.inference.influence,
        "tests": system.inference.tests,
    }


def _read_equation(fields: Fields, first: IntArray, n_states: int, width: int) -> tuple[Equation, Errors]:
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
    equation = Equation(
        Components(first, shares, values),
        weights,
        intercept,
        fields.number("loglik", -math.inf, nan=True),
        fields.probabilities("marginal", (n_states,)),
        fields.number("shrinkage", 0, 1),
        fields.array("opening", np.float64, (n_states,), 0),
        fields.flag("separated"),
    )
    saved, blocks = fields.child("errors"), (*values.shape, width) if width > 1 else (0, 0, 0, 0)
    errors = Errors(
        saved.array("weights", np.float64, (count,), 0, nan=True),
        saved.number("intercept", 0, nan=True),
        saved.array("coefficients", np.float64, blocks, nan=True),
        saved.flag("identified"),
    )
    return equation, errors


def read_system(fields: Fields, schema: Schema) -> System:
    fields.require(max(schema.n_states) <= MOST_STATES, f"should have at most {MOST_STATES} states a series")
    order, n_series = fields.integer("order", 1, MOST_CELLS // sum(schema.n_states)), len(schema.series)
    columns = fields.array("columns", np.int64, (None,), 0, len(features_of(schema.covariates)) - 1)
    fields.require((np.diff(columns) > 0).all(), "has columns out of order")
    children, first = fields.children("equations"), first_cells(schema.n_states, order)
    fields.require(len(children) == n_series, "should have one equation per series")
    pairs = [
        _read_equation(child, first, n_states, 1 + len(columns))
        for child, n_states in zip(children, schema.n_states, strict=True)
    ]
    method, links = fields.text("method", (*METHODS, "given")), {one.intercept is None for one, _ in pairs}
    fields.require(
        len(links) == 1
        and method in (("given", "joint", "two-step", "lp") if True in links else ("given", "probit")),
        "has equations that do not match its method",
    )
    parts = {
        "errors": [errors for _, errors in pairs],
        "covariances": [errors.coefficients for _, errors in pairs],
        "influence": fields.array("influence", np.float64, (n_series, n_series, order + 1), 0, 2, nan=True),
        "tests": fields.array("tests", np.float64, (n_series, n_series, 2), 0, nan=True),
    }
    spans = fields.array("spans", np.float64, (len(columns), 2), -1e30, 1e30)
    return System(
        schema, method, order, columns, spans, [one for one, _ in pairs], Inference([], None, parts)
    )
