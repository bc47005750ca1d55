"""All that is claimed about the covariates of a chosen tree, whichever method chose it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding
from lagwise.models.base.fields import Fields
from lagwise.models.covariate_tree.joint.columns import Columns
from lagwise.models.covariate_tree.joint.curves import Curve, curves_of
from lagwise.models.covariate_tree.joint.estimates import ContextFit, Estimated, clusters_in_order, estimate
from lagwise.models.covariate_tree.joint.regression import Joint, LeafRows, Total, total_of
from lagwise.models.covariate_tree.joint.scores import Inflation, inflation_of, left_out_p_values
from lagwise.models.covariate_tree.leaf_fits import LeafFit
from lagwise.models.covariate_tree.pasts.routing import runs_out
from lagwise.models.covariate_tree.terms import Terms
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.dependence import ERROR_KINDS, Clusters
from lagwise.numerics.logit_ranges.likelihood import RangeDesign

MOST_CURVES = 6
MOST_TESTED_LAGS = 6

Layout = Callable[[Coded, IntArray, IntArray], RangeDesign]
"""The design of rows that are sorted by leaf, given each leaf's span. A row to leave out has weight 0."""
Everywhere = Callable[[Tree, Layout], Total]
"""Sums over all partitions, where the data in memory are only a sample."""


class Clarity(NamedTuple):
    """A covariate's clearest term."""

    p_value: float  # corrected for its number of terms and pairs of states
    z: float
    shift: int


def p_values_of(z: FloatArray, freedom: FloatArray) -> FloatArray:
    return 2 * np.where(np.isinf(freedom), ndtr(-np.abs(z)), stdtr(np.minimum(freedom, 1e9), -np.abs(z)))


def errors_of(fit: ContextFit, errors: str) -> tuple[FloatArray, FloatArray]:
    """The standard errors of that kind, and their degrees of freedom."""
    if errors == "robust":
        return fit.robust_errors, fit.freedom
    return fit.model_errors, np.full(len(fit.columns), np.inf)


def clarity_of(fits: Sequence[ContextFit], columns: Columns, errors: str) -> dict[int, Clarity]:
    """For each covariate that has a term, clearest first."""
    best: dict[int, Clarity] = {}
    counts: dict[int, dict[tuple[int, int], float]] = {}
    for index, fit in enumerate(fits):
        if len(fit.columns) == 1:
            continue
        deviations, freedom = errors_of(fit, errors)
        with np.errstate(all="ignore"):
            ratios = (fit.estimates[:, :, None] - fit.estimates[:, None, :]) / deviations
        z = np.minimum(np.fmax.reduce(ratios, axis=(1, 2), initial=0.0), np.finfo(float).max)
        p_values = p_values_of(z, freedom)
        for place, column in enumerate(fit.columns[1:].tolist(), 1):
            covariate = int(columns.covariate[column])
            found = Clarity(float(p_values[place]), -float(z[place]), int(columns.shift[column]))
            best[covariate] = min(best.get(covariate, found), found)
            pairs = max(len(fit.states) * (len(fit.states) - 1) / 2, 1)
            counts.setdefault(covariate, {})[column, -1 if fit.shared[place] else index] = pairs
    return {
        covariate: Clarity(min(one.p_value * sum(counts[covariate].values()), 1.0), -one.z, one.shift)
        for covariate, one in sorted(best.items(), key=lambda pair: pair[1])
    }


@dataclass(frozen=True, eq=False)
class Report:
    columns: Columns
    fits: list[ContextFit]  # per leaf
    is_context: BoolArray  # per leaf; False for rows whose past runs out
    errors: str
    left_out: FloatArray  # per covariate without a term: the p-value of its strongest; NaN if untested
    strongest: list[str]  # and that term
    curves: list[Curve]
    inclusion: FloatArray | None = None  # (1 + leaves, covariates): overall, then in each leaf

    @cached_property
    def contexts(self) -> list[ContextFit]:
        return [fit for fit, named in zip(self.fits, self.is_context, strict=True) if named]

    @cached_property
    def clarity(self) -> dict[int, Clarity]:
        return clarity_of(self.contexts, self.columns, self.errors)

    @classmethod
    def of_leaves(cls, tree: Tree, leaves: list[LeafFit], terms: Terms, n_covariates: int) -> "Report":
        """Of given coefficients, or of a model saved with only its errors against the first state."""
        fits, states = [], np.arange(tree.n_states)
        for leaf in leaves:
            kept = np.flatnonzero(~np.isnan(leaf.estimates).any(axis=0))
            errors = np.full((len(kept), len(states), len(states)), np.nan)
            errors[:, 1:, 0] = errors[:, 0, 1:] = leaf.errors.T[kept]
            estimates = np.pad(leaf.estimates.T[kept], ((0, 0), (1, 0)))
            held, freedom = np.full(len(kept), leaf.separated), np.full(len(kept), np.inf)
            fits.append(
                ContextFit(kept, held & False, held, states, estimates, errors, errors + np.nan, freedom)
            )
        is_context, untested = ~runs_out(tree)[tree.is_leaf], np.full(n_covariates, np.nan)
        return cls(Columns.of_blocks(terms), fits, is_context, "model", untested, [""] * n_covariates, [])

    def record(self) -> dict[str, Any]:
        return {
            "columns": self.columns.record(),
            "fits": [fit.record() for fit in self.fits],
            "errors": self.errors,
            "left_out": self.left_out,
            "strongest": self.strongest,
            "curves": [curve.record() for curve in self.curves],
            "inclusion": self.inclusion,
        }

    @classmethod
    def read(cls, fields: Fields, tree: Tree, codings: Sequence[CovariateCoding], depth: int) -> "Report":
        columns, is_context = (
            Columns.read(fields.child("columns"), codings, depth),
            ~runs_out(tree)[tree.is_leaf],
        )
        fits = [ContextFit.read(one, tree.n_states, len(columns)) for one in fields.children("fits")]
        strongest, inclusion = fields.texts("strongest"), None
        fields.require(len(fits) == len(is_context), "needs one fit per leaf")
        fields.require(len(strongest) == len(codings), "needs one test per covariate")
        if fields.has("inclusion"):
            inclusion = fields.array("inclusion", np.float64, (1 + len(fits), len(codings)), 0, 1)
        curves = [Curve.read(one, codings, tree.n_states, len(fits)) for one in fields.children("curves")]
        left_out = fields.array("left_out", np.float64, (len(codings),), 0, 1, nan=True)
        errors = fields.text("errors", ERROR_KINDS)
        return cls(columns, fits, is_context, errors, left_out, strongest, curves, inclusion)


class Chosen(NamedTuple):
    """A tree with its terms, ready for the final fit."""

    tree: Tree
    columns: Columns
    used: IntArray  # the columns that `layout` gives, and that the slots of `start` point into
    start: Joint
    layout: Layout
    clusters: Clusters | None = None  # of the rows in memory, where they are known already


def _test_left_out(
    rows: LeafRows, joint: Joint, tested: BoolArray, depth: int, errors: str
) -> tuple[FloatArray, list[str]]:
    data, names = rows.data, [""] * len(tested)
    if not tested.any() or data.n_states[0] < 2:
        return np.full(len(tested), np.nan), names
    columns, inflation = (
        Columns.candidates(data, min(depth, MOST_TESTED_LAGS), tested),
        Inflation.none(len(tested)),
    )
    if errors == "robust" and rows.clusters:
        inflation = inflation_of(rows, joint, columns, rows.clusters)
    p_values, strongest = left_out_p_values(rows, joint, columns, inflation)
    for covariate in np.flatnonzero(strongest).tolist():
        shift = columns.shift[strongest[covariate]]
        names[covariate] = columns.name(strongest[covariate], data.codings) + f" at lag {shift}" * bool(shift)
    return p_values, names


def report_on(
    chosen: Chosen, data: Coded, rows: IntArray, spans: IntArray, everywhere: Everywhere | None,
    *, depth: int, prior_scale: float, errors: str,
) -> tuple[Report, Estimated]:  # fmt: skip
    tree, columns, used, start, layout, clusters = chosen
    placed = LeafRows(layout(data, rows, spans), spans, data, rows, clusters or clusters_in_order(data, rows))
    total = total_of(placed) if everywhere is None else everywhere(tree, layout)
    estimated, is_context = (
        estimate(total, start, used, columns, data, prior_scale),
        ~runs_out(tree)[tree.is_leaf],
    )
    contexts = [fit for fit, named in zip(estimated.contexts, is_context, strict=True) if named]
    clarity = clarity_of(contexts, columns, errors)
    sources = [(covariate, one.shift) for covariate, one in clarity.items()][:MOST_CURVES]
    joint, curves = estimated.joint, []
    if sources:
        curves = curves_of(placed, joint, np.flatnonzero(is_context), used, columns, sources)
    tested = np.ones(len(data.codings), dtype=bool)
    tested[list(clarity)] = False
    in_contexts = placed._replace(spans=spans * is_context[:, None])
    left_out = _test_left_out(in_contexts, joint, tested, depth, errors)
    return Report(columns, estimated.contexts, is_context, errors, *left_out, curves), estimated
