"""The estimator for context trees with covariates."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, features_of
from lagwise.data.coding.labels import as_label, label_key
from lagwise.data.coding.schema import Schema
from lagwise.data.partitions.scan import Partitions
from lagwise.data.tables.columns import is_collection
from lagwise.display.summary import Summary
from lagwise.display.words import counted
from lagwise.errors import LagwiseError, listing
from lagwise.models.base.arguments import check_choice, check_integer, check_number
from lagwise.models.base.estimator import SequenceModel, UnavailableError
from lagwise.models.base.fields import Fields
from lagwise.models.base.records import Fit
from lagwise.models.covariate_tree.fitting import (
    CovariateTree,
    Placing,
    Settings,
    fit_by_score,
    fit_by_tests,
    fit_given,
    in_memory,
)
from lagwise.models.covariate_tree.given import by_path, given_tree
from lagwise.models.covariate_tree.missing_covariates import (
    gap_weights,
    patchy_covariates,
    without_incomplete_rows,
)
from lagwise.models.covariate_tree.partitions import in_partitions
from lagwise.models.covariate_tree.summary import TreeResults
from lagwise.models.covariate_tree.terms import Terms
from lagwise.models.shared.trees.context_names import Context, context_of
from lagwise.numerics.logit import PRIOR_SCALE
from lagwise.numerics.windows import count_windows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_DEPTH = 6
MAX_DEPTH = 100
MAX_STATES = 200


def _weight_of(data: Coded) -> float:
    observed = data.y != HOLE
    return float(
        data.weights_of(np.flatnonzero(observed)).sum() if data.is_weighted else np.count_nonzero(observed)
    )


class CovariateContextTree(SequenceModel):
    """A variable-length Markov chain in which each context has its own logit on recent covariates.

    After Zambom, Kim and Garcia, "Variable Length Markov Chain with Exogenous Covariates". A context of
    length k uses the last h <= k rows of covariates. Both the tree and each h are chosen from the data.

    Parameters
    ----------
    method
        "bayes" finds the most probable tree and averages predictions over all trees. "bic" finds the exact
        best tree by BIC. "lrt" is the paper's algorithm.
    max_depth
        The longest context. By default 6, or the longest of `contexts`.
    alpha
        For "lrt": the level of each test. By default it is chosen by BIC.
    min_per_param
        The rows that a context needs for each parameter. By default 1, or for "lrt" chosen by BIC.
    prior_scale
        The prior deviation of intercepts and of slopes on standardised covariates. It serves "bayes", and
        keeps the coefficients of every method finite under separation.
    split_probability
        For "bayes": the prior probability that a context of length 0 or 1 is split. It falls with length.
    contexts
        Fit this tree instead of choosing one: a dict from each context to its number of covariate lags.
    initial
        "condition" leaves out rows with fewer than `max_depth` steps of past, and "use" fits them too.
        "auto" conditions if that costs at most a tenth of the rows.
    n_jobs
        Threads. By default, every core.
    """

    _uses_covariates = True
    _model: CovariateTree

    def __init__(
        self,
        method: str = "bayes",
        *,
        max_depth: int | None = None,
        alpha: float | None = None,
        min_per_param: float | None = None,
        prior_scale: float = PRIOR_SCALE,
        split_probability: float = 0.5,
        contexts: Mapping[Any, int] | None = None,
        initial: str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.method = method
        self.max_depth = max_depth
        self.alpha = alpha
        self.min_per_param = min_per_param
        self.prior_scale = prior_scale
        self.split_probability = split_probability
        self.contexts = contexts
        self.initial = initial
        self.n_jobs = n_jobs

    @classmethod
    def from_parameters(
        cls, contexts: Mapping[Any, Any], *, states: Any = None, covariates: Sequence[str] = ("x",)
    ) -> Self:
        """A model with given coefficients, as log-odds against the first state.

        `contexts` maps each context, oldest first, to `(intercepts, slopes)`, or to the intercepts alone.
        Slopes have the shape (states - 1, lags, covariates), with lag 1 first; axes of length 1 may be left
        out. `states` defaults to the sorted labels in the contexts.
        """
        if states is None and isinstance(contexts, Mapping):
            found = (
                as_label(x, "A context") for key in contexts for x in (key if is_collection(key) else [key])
            )
            states = sorted({label for label in found if label is not None}, key=label_key)
        schema = Schema.declare(states, [covariates] if isinstance(covariates, str) else covariates)
        estimator = cls()
        estimator._model = model = given_tree(contexts, schema)
        n_params = sum(leaf.estimates.size for leaf in model.leaves)
        return estimator._adopt(schema, n_params, list(range(1, model.max_depth + 1)))

    def _settings(self, shortest: int | None) -> Settings:
        depth = DEFAULT_DEPTH if shortest is None else shortest
        return Settings(
            check_integer(
                "max_depth", depth if self.max_depth is None else self.max_depth, shortest or 0, MAX_DEPTH
            ),
            None if self.alpha is None else check_number("alpha", self.alpha, 0, 1, strict=True),
            None
            if self.min_per_param is None
            else check_number("min_per_param", self.min_per_param, 0, strict=True),
            check_number("prior_scale", self.prior_scale, 1e-3, 1e3),
            check_number("split_probability", self.split_probability, 0, 1, strict=True),
        )

    def _missing_values(self, shares: FloatArray) -> tuple[BoolArray, Callable[[Coded], Coded] | None]:
        """The patchy covariates, and how to reweight rows. A given tree needs neither: nothing is chosen."""
        if self.contexts is not None:
            return np.zeros(len(shares), dtype=bool), None
        patchy = patchy_covariates(shares)
        return patchy, partial(without_incomplete_rows, patchy)

    def _fit(self, data: Coded) -> Fit:
        total = _weight_of(data)
        patchy, reweight = self._missing_values(gap_weights(data) / (total or 1.0))
        data = data if reweight is None else reweight(data)
        return self._fit_placed(data, in_memory(data, patchy, self.n_jobs), patchy, total)

    def _window(self) -> list[int]:
        contexts = self.contexts if isinstance(self.contexts, Mapping) else {}
        longest = max((len(one) if is_collection(one) else 1 for one in contexts), default=None)
        return list(range(1, self._settings(longest).max_depth + 1))

    def _fit_partitions(self, parts: Partitions) -> Fit:
        """The windows of states are enough to grow the tree. The fits then read the partitions."""
        total, lags = parts.totals.weight, self._window()
        patchy, reweight = self._missing_values(parts.reduce(gap_weights, operator.add) / total)
        parts = replace(parts, reweight=reweight)
        windows = count_windows(parts, lags)
        needed = len(lags) if windows.fitting_rows(len(lags), self.initial).conditioned else 0
        return self._fit_placed(windows, in_partitions(parts, needed, patchy), patchy, total)

    def _fit_placed(self, data: Coded, placing: Placing, patchy: BoolArray, total: float) -> Fit:
        """`total` is the weight of the rows with a state, before any was left out."""
        method = check_choice("method", self.method, ("bayes", "lrt", "bic"))
        if data.n_states[0] > MAX_STATES:
            raise LagwiseError(
                f"CovariateContextTree takes at most {MAX_STATES} states; got {data.n_states[0]:,}. Group the "
                "rare ones, or use ContextTree."
            )
        given = None
        if self.contexts is not None:
            given = by_path(self.contexts, self._labels, "its number of covariate lags")
            for path, lags in given.items():
                check_integer(
                    f"The covariate lags of a context of length {len(path)}", lags, 0, max(len(path), 1)
                )
        settings = self._settings(None if given is None else max(map(len, given)))
        rows = np.flatnonzero(data.fitting_rows(settings.max_depth, self.initial).mask)
        if given is not None:
            fitted = fit_given(data, rows, given, settings, placing)
        elif method == "lrt":
            fitted = fit_by_tests(data, rows, settings, placing)
        else:
            fitted = fit_by_score(data, rows, method, settings, placing)
        self._model = fitted.model
        notes = []
        if (
            lacking := round(total - _weight_of(data) + float(data.weights_of(rows).sum()) - fitted.n_obs, 3)
        ) > 0:
            notes.append(f"Left out for a missing covariate value: {counted(lacking, 'row')}.")
        if patchy.any():
            names = listing(one.name for one, gaps in zip(data.codings, patchy, strict=True) if gaps)
            notes.append(
                f"Too many values of {names} are missing to leave those rows out. They count as the mean."
            )
        if self.alpha is not None and fitted.model.method != "lrt":
            notes.append("alpha was ignored: it serves method='lrt' only.")
        lags = range(1, int(fitted.model.tree.depth.max()) + 1)
        return Fit(fitted.loglik, fitted.n_params, fitted.n_obs, lags, notes)

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._model.mixture.predict(data, rows)

    def _memory(self) -> int:
        return self._model.mixture.memory()

    def _covariates_used(self) -> set[str]:
        """Those of the chosen tree. Without the others, the average falls back on the fits that lack them."""
        terms = self._model.mixture.terms
        used = terms.feature[: terms.widths[max(leaf.step for leaf in self._model.leaves)] - 1]
        return {self._schema.covariates[terms.features[index].covariate].name for index in set(used.tolist())}

    def _parameters(self) -> dict[str, Any]:
        return self._model.record()

    def _restore(self, fields: Fields) -> None:
        terms = Terms.of(features_of(self._schema.covariates), fields.integer("max_depth", 0, MAX_DEPTH))
        self._model = CovariateTree.read(fields, len(self._labels), terms)

    def _results(self) -> TreeResults:
        self._check_fitted()
        return TreeResults(self._model, self._labels)

    def _describe(self) -> Summary:
        return self._results().summary(self.lags_)

    def _figure(self, name: str, method: str) -> float:
        self._check_fitted()
        if self._model.method != method:
            raise UnavailableError(f"{name}_ is a result of method={method!r} only.")
        return self._model.figures[name]

    @property
    def contexts_(self) -> list[Context]:
        """The contexts, each oldest first. One that ends a longer one takes the pasts too rare for their own."""
        return list(self.covariate_lags_)

    @property
    def covariate_lags_(self) -> dict[Context, int]:
        """Each context's number of covariate lags."""
        return self._results().covariate_lags()

    @property
    def log_evidence_(self) -> float:
        """For "bayes": the log marginal likelihood, summed over all trees."""
        return self._figure("log_evidence", "bayes")

    @property
    def posterior_(self) -> float:
        """For "bayes": the posterior probability of the chosen tree."""
        return self._figure("posterior", "bayes")

    @property
    def context_probabilities_(self) -> dict[Context, float]:
        """For "bayes": the posterior probability that each past is a context, likeliest first."""
        self._figure("posterior", "bayes")
        tree, probabilities = self._model.mixture.tree, np.asarray(self._model.context_probabilities)
        nodes = np.argsort(-probabilities, kind="stable").tolist()
        named = [
            (context_of(branch, self._labels), node)
            for branch, node in zip(tree.branches(nodes), nodes, strict=True)
        ]
        return {
            context: float(probabilities[node])
            for context, node in named
            if context is not None and len(context) == tree.depth[node]
        }

    @property
    def alpha_(self) -> float:
        """For "lrt": the level used."""
        return self._figure("alpha", "lrt")

    @property
    def min_per_param_(self) -> float:
        """For "lrt": the rows per parameter used."""
        return self._figure("min_per_param", "lrt")

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Log-odds against the first state, in the user's units: one row per context, state and term.

        Standard errors, intervals and p-values are conditional on the chosen tree. Where `separated` is
        true no maximum-likelihood estimate exists, and the row gives the posterior mode. The context is None
        for rows whose past runs out.
        """
        return self._results().coefficients(check_number("level", level, 0, 1, strict=True))

    def plot(self) -> "Figure":
        """The tree, with the next state's shares in each context."""
        from lagwise.display.figures.tree import tree_figure

        return tree_figure(self._results().views(), self._labels, "Context tree with covariates")
