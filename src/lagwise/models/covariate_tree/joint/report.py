"""All that is claimed about the covariates of a chosen tree, whichever search chose it.

`report_on` fits the chosen terms, draws the effect curves, and tests the covariates that were left out. The
summary turns the resulting `CovariateReport` into tables and sentences.

`CovariateColumns` lists the candidate terms. Column 0 is the intercept. Each other has its `covariate`, the `shift`
of rows back at which it is read, and a `kind`: linear, the level of a category (whose `center` is its share), or a
curve. A `ContextFit` holds one leaf's (terms, states) `estimates`, whose differences between states are log-odds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Annotated, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding
from lagwise.models.base.fields import Fields
from lagwise.models.covariate_tree.blocks.terms import LagBlocks
from lagwise.models.covariate_tree.joint.columns import CovariateColumns
from lagwise.models.covariate_tree.joint.curves import ContextCurves, curves_of
from lagwise.models.covariate_tree.joint.estimates import ContextFit, JointEstimates, estimate
from lagwise.models.covariate_tree.joint.regression import JointLogit, LeafRows, SumOverRows
from lagwise.models.covariate_tree.joint.scores import ScoreInflation, inflation_of, left_out_p_values
from lagwise.models.covariate_tree.leaf_fits import LeafFit
from lagwise.models.covariate_tree.pasts.routing import runs_out
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.dependence import ERROR_KINDS, Clusters, clusters_of, t_p_value
from lagwise.numerics.logit_ranges.likelihood import RangeDesign
from lagwise.saved import Array, NotSaved

_MOST_CURVES = 6  # the panels of `plot_effects`
_MOST_TESTED_LAGS = 6  # each further lag would weaken the tests of the others

LeafDesign = Callable[[Coded, IntArray, IntArray], RangeDesign]
"""Builds the design of rows that are sorted by leaf, given each leaf's span. A row to leave out has weight 0."""
OverPartitions = Callable[[Tree, LeafDesign], SumOverRows]
"""Gives the sums over all partitions, where the data in memory are only a sample."""


class ClearestTerm(NamedTuple):
    """The term of a covariate that has the least p-value, over all contexts and pairs of states."""

    p_value: float  # with Bonferroni's correction for the number of those
    z: float
    shift: int


def _clearest_terms(
    fits: Sequence[ContextFit], columns: CovariateColumns, errors: str
) -> dict[int, ClearestTerm]:
    """The clearest term of each covariate that has one, the clearest first."""
    terms: dict[int, list[ClearestTerm]] = {}
    n_tests: dict[int, dict[tuple[int, int | None], float]] = {}  # by covariate, then by column and context
    for context, fit in enumerate(fits):
        if len(fit.columns) == 1:
            continue
        deviations, df = fit.errors(errors)
        with np.errstate(all="ignore"):
            ratios = (fit.estimates[:, :, None] - fit.estimates[:, None, :]) / deviations
        z = np.minimum(np.fmax.reduce(ratios, axis=(1, 2), initial=0.0), np.finfo(float).max)
        p_values, n_pairs = t_p_value(z, df), max(len(fit.states) * (len(fit.states) - 1) / 2, 1)
        for place, column in enumerate(fit.columns[1:].tolist(), 1):
            covariate, shift = int(columns.covariate[column]), int(columns.shift[column])
            terms.setdefault(covariate, []).append(
                ClearestTerm(float(p_values[place]), float(z[place]), shift)
            )
            n_tests.setdefault(covariate, {})[column, None if fit.shared[place] else context] = n_pairs

    def rank(term: ClearestTerm) -> tuple[float, float, int]:
        return term.p_value, -term.z, term.shift  # p-values may underflow to 0

    best = {covariate: min(own, key=rank) for covariate, own in terms.items()}
    return {
        covariate: term._replace(p_value=min(term.p_value * sum(n_tests[covariate].values()), 1.0))
        for covariate, term in sorted(best.items(), key=lambda pair: rank(pair[1]))
    }


def _are_contexts(tree: Tree) -> BoolArray:
    """Per leaf: False if it is for rows whose past runs out."""
    return ~runs_out(tree)[tree.is_leaf]


@dataclass(frozen=True, eq=False)
class CovariateReport:
    """The estimates and tests of a chosen tree.

    Attributes
    ----------
    columns
        The terms that the fits refer to.
    fits, is_context
        Each leaf's estimates, and whether it is a context. No claim rests on the other leaves.
    errors
        The kind of standard error that the claims use.
    left_out, strongest
        For each covariate without a term: the p-value of its strongest term, or NaN if it was not tested, and
        the name of that term.
    curves
        The effect curves of the clearest covariates.
    inclusion
        For the default search: the (1 + leaves, covariates) posterior probability that a covariate matters at
        all, and then in each leaf.
    """

    columns: CovariateColumns
    fits: list[ContextFit]
    is_context: Annotated[BoolArray, NotSaved]
    errors: str
    left_out: Annotated[FloatArray, Array(np.float64, "n_covariates", low=0, high=1, nan=True)]
    strongest: list[str]
    curves: list[ContextCurves]
    inclusion: Annotated[FloatArray | None, Array(np.float64, "n_places", "n_covariates", low=0, high=1)] = (
        None
    )

    @cached_property
    def contexts(self) -> list[ContextFit]:
        return list(compress(self.fits, self.is_context))

    @cached_property
    def clearest(self) -> dict[int, ClearestTerm]:
        """The clearest term of each covariate that has one in some context, the clearest first."""
        return _clearest_terms(self.contexts, self.columns, self.errors)

    @classmethod
    def of_leaves(
        cls, tree: Tree, leaves: list[LeafFit], terms: LagBlocks, n_covariates: int
    ) -> "CovariateReport":
        """A report for given coefficients, or for a model of format 1, which has errors only against state 0."""
        fits, states = [], np.arange(tree.n_states)
        for leaf in leaves:
            kept = np.flatnonzero(~np.isnan(leaf.estimates).any(axis=0))
            errors = np.full((len(kept), len(states), len(states)), np.nan)
            errors[:, 1:, 0] = errors[:, 0, 1:] = leaf.errors.T[kept]
            fits.append(
                ContextFit(
                    columns=kept,
                    shared=np.zeros(len(kept), dtype=bool),
                    shrunk=np.full(len(kept), leaf.separated),
                    states=states,
                    estimates=np.pad(leaf.estimates.T[kept], ((0, 0), (1, 0))),
                    model_errors=errors,
                    robust_errors=np.full_like(errors, np.nan),
                    df=np.full(len(kept), np.inf),
                )
            )
        return cls(
            columns=CovariateColumns.of_blocks(terms),
            fits=fits,
            is_context=_are_contexts(tree),
            errors="model",
            left_out=np.full(n_covariates, np.nan),
            strongest=[""] * n_covariates,
            curves=[],
        )

    @classmethod
    def read(
        cls, fields: Fields, tree: Tree, codings: Sequence[CovariateCoding], depth: int
    ) -> "CovariateReport":
        is_context = _are_contexts(tree)
        report = fields.read(
            cls,
            is_context=is_context,
            n_columns=len(fields.child("columns").array("kind", np.int64, (None,))),
            n_shifts=depth + 1,
            n_states=tree.n_states,
            n_leaves=len(is_context),
            n_places=1 + len(is_context),
            n_covariates=len(codings),
        )
        fields.require(report.errors in ERROR_KINDS, "has an unknown kind of errors")
        fields.require(len(report.fits) == len(is_context), "needs one fit per leaf")
        fields.require(len(report.strongest) == len(codings), "needs one test per covariate")
        report.columns.check_against(codings, fields.require)
        for curve in report.curves:
            curve.check_against(codings, fields.require)
        return report


class ChosenTerms(NamedTuple):
    """A tree with its terms, ready for the final fit."""

    tree: Tree
    columns: CovariateColumns
    used: IntArray  # the columns that `design` builds, and that the slots of `start` point into
    start: JointLogit
    design: LeafDesign
    clusters: Clusters | None = None  # of the rows in memory, where they are known already


def _test_left_out(
    rows: LeafRows, joint: JointLogit, tested: BoolArray, depth: int, errors: str
) -> tuple[FloatArray, list[str]]:
    """The fields `left_out` and `strongest` of a report, for the `tested` covariates."""
    data, names = rows.data, [""] * len(tested)
    if not tested.any() or data.n_states[0] < 2:
        return np.full(len(tested), np.nan), names
    columns = CovariateColumns.candidates(data, min(depth, _MOST_TESTED_LAGS), tested)
    inflation = ScoreInflation.none(len(tested))
    if errors == "robust" and rows.clusters:
        inflation = inflation_of(rows, joint, columns, rows.clusters)
    p_values, strongest = left_out_p_values(rows, joint, columns, inflation)
    for covariate in np.flatnonzero(strongest).tolist():
        names[covariate] = columns.name(strongest[covariate], data.codings)
        if shift := columns.shift[strongest[covariate]]:
            names[covariate] += f" at lag {shift}"
    return p_values, names


def report_on(
    chosen: ChosenTerms, data: Coded, rows: IntArray, spans: IntArray, over_partitions: OverPartitions | None,
    *, depth: int, prior_scale: float, errors: str,
) -> tuple[CovariateReport, JointEstimates]:  # fmt: skip
    """Fit and test the chosen terms. `rows` are sorted by leaf, and `spans` has each leaf's range of them."""
    tree, columns, used, start, design, clusters = chosen
    in_memory = LeafRows(design(data, rows, spans), spans, data, rows, clusters or clusters_of(data, rows))
    total = in_memory.apply if over_partitions is None else over_partitions(tree, design)
    estimates, is_context = estimate(total, start, used, columns, data, prior_scale), _are_contexts(tree)
    clearest, curves = _clearest_terms(list(compress(estimates.contexts, is_context)), columns, errors), []
    if clearest:
        sources = [(covariate, term.shift) for covariate, term in clearest.items()][:_MOST_CURVES]
        curves = curves_of(in_memory, estimates.joint, np.flatnonzero(is_context), used, columns, sources)
    tested = np.ones(len(data.codings), dtype=bool)
    tested[list(clearest)] = False
    in_contexts = in_memory._replace(spans=np.where(is_context[:, None], spans, 0))
    left_out = _test_left_out(in_contexts, estimates.joint, tested, depth, errors)
    return CovariateReport(columns, estimates.contexts, is_context, errors, *left_out, curves), estimates
