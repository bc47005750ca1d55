"""Write a `FittedSystem` as a record, and read it back with every field checked. The manual lists the fields.

Saving computes all the inference, as the fitted states are not saved. An equation's fields depend on its link and
on whether it has covariates, so they are written by hand here. Errors, patterns and other maxima declare their own.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. A cell is one state of one component. It has its own probabilities q, or with covariates its own logit.

Component g has the cells from `first[g]` to below `first[g + 1]`. A series may have two more equations: `refitted`,
on all rows where the estimate used fewer, and `uncovered`, without covariates for the rows that lack one.

`fields.array(name, type, shape, lowest, highest)` reads an array and checks it, where None in a shape is any length.
`fields.require` refuses a file that breaks its condition, and `fields.read` reads a class that declares its own
fields.
"""

import math
from typing import Any

import numpy as np

from lagwise.arrays import IntArray
from lagwise.data.coding.coded import features_of
from lagwise.data.coding.schema import Schema
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.multivariate.equation import Components, Equation, OtherMaximum
from lagwise.models.multivariate.equation_rows import first_cells
from lagwise.models.multivariate.estimation.fitting import METHODS, MOST_CELLS, MOST_STATES
from lagwise.models.multivariate.fitted import FittedSystem
from lagwise.models.multivariate.inference.drives import DriveTests
from lagwise.models.multivariate.inference.errors import EquationErrors, no_errors
from lagwise.models.multivariate.inference.on_demand import Inference
from lagwise.models.multivariate.inference.patterns import ResidualPatterns

LARGEST_PARAMETER = 1e50  # so that no product of a parameter and a covariate overflows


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
        "rivals": [to_record(one) for one in equation.other_maxima],  # the saved name of other maxima
    }


def system_record(system: FittedSystem) -> dict[str, Any]:
    """The record of a model."""
    inference, tests = system.inference, system.inference.tests
    equations = [
        {
            **(_equation_record(system.equations[series]) or {}),
            "errors": to_record(errors),
            "patterns": None if patterns is None else to_record(patterns),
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
    """Read an equation whose target has `n_states` states, and whose design has `width` columns."""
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
    others = fields.children("rivals") if fields.has("rivals") else []
    return Equation(
        components=Components(first, shares, values),
        weights=weights,
        intercept=intercept,
        loglik=fields.number("loglik", -math.inf, nan=True),
        marginal=fields.probabilities("marginal", (n_states,)),
        shrinkage=fields.number("shrinkage", 0, 1),
        opening=fields.array("opening", np.float64, (n_states,), 0),
        separated=fields.flag("separated"),
        other_maxima=tuple(one.read(OtherMaximum, components=count) for one in others),
    )


def _read_errors(fields: Fields, equation: Equation) -> EquationErrors:
    sizes = {"components": len(equation.weights), "cells": len(equation.components.values)}
    errors = fields.read(EquationErrors, states=len(equation.marginal), **sizes)
    fields.require(
        errors.coefficients.shape == no_errors(equation).coefficients.shape, "has the wrong coefficients"
    )
    return errors


def _read_tests(fields: Fields, n_series: int) -> list[DriveTests]:
    """Read each target's tests."""
    shape = (n_series, n_series)
    pairs = fields.array("tests", np.float64, (*shape, 2), 0, nan=True)
    if not fields.has("p_values"):  # format 1
        return [DriveTests.by_chi_square(*one.T) for one in pairs]
    inflation = fields.array("inflation", np.float64, shape, 0, nan=True)
    p_values = fields.array("p_values", np.float64, shape, 0, 1, nan=True)
    return [DriveTests(*one) for one in zip(pairs[..., 0], pairs[..., 1], inflation, p_values, strict=True)]


def read_system(fields: Fields, schema: Schema) -> FittedSystem:
    """The model in a record, for data with this schema."""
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
    # The equations must be all mixtures or all probits, as the method says, and the uncovered ones mixtures.
    is_mixture = {one.intercept is None for one in (*equations, *refitted.values())}
    fields.require(
        len(is_mixture) == 1
        and method in (("given", "joint", "two-step", "lp") if all(is_mixture) else ("given", "probit"))
        and all(one.intercept is None for one in uncovered.values()),
        "has equations that do not match its method",
    )
    inference = Inference.given(
        [_read_errors(child.child("errors"), one) for child, one in zip(children, equations, strict=True)],
        fields.array("influence", np.float64, (n_series, n_series, order + 1), 0, 2, nan=True),
        _read_tests(fields, n_series),
        [
            child.child("patterns").read(ResidualPatterns) if child.has("patterns") else None
            for child in children
        ],
    )
    spans, typical = fields.array("spans", np.float64, (len(columns), 2), -1e30, 1e30), None
    if fields.has("typical"):
        typical = fields.array("typical", np.float64, (len(columns), None), -1e30, 1e30)
        fields.require(typical.shape[1], "has no typical rows")
    return FittedSystem(
        schema, method, order, columns, spans, equations, inference, refitted, uncovered, typical
    )
