"""`CovariateContextTree`: it checks its arguments, calls `fitting`, and offers the results of `summary`.

The private methods that nothing here calls are the hooks of `SequenceModel`. A `Path` is a context as codes, newest
first. The fitted `CovariateTree` has the chosen `tree`, and the `mixture` of trees that it predicts with.
"""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import as_label, label_key
from lagwise.data.coding.schema import Schema
from lagwise.data.partitions.scan import Partitions
from lagwise.data.tables.columns import is_collection
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.base.arguments import check_choice, check_integer, check_number
from lagwise.models.base.estimator import SequenceModel, UnavailableError
from lagwise.models.base.fields import Fields
from lagwise.models.base.records import Fit
from lagwise.models.covariate_tree import partitions
from lagwise.models.covariate_tree.fitted import MAX_DEPTH, CovariateTree, CovariateTreeSettings
from lagwise.models.covariate_tree.fitting import DEFAULT_DEPTH, fit_in_blocks, fit_term_by_term
from lagwise.models.covariate_tree.given import by_path, given_tree
from lagwise.models.covariate_tree.summary import CovariateTreeResults
from lagwise.models.shared.trees.context_names import Context, context_of
from lagwise.models.shared.trees.shape import Path, path_of
from lagwise.numerics.dependence import ERROR_KINDS
from lagwise.numerics.logit import PRIOR_SCALE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ADAPTIVE_DEPTH = 2 * DEFAULT_DEPTH  # how far the default search may go where the states need it
_MAX_STATES = 200  # a context's information matrix grows with their square
_CURVED_TERMS = 8  # of a numeric covariate: a square and seven bends


class CovariateContextTree(SequenceModel):
    """A variable-length Markov chain in which each context has its own logit on recent covariates.

    After Zambom, Kim and Garcia, "Variable Length Markov Chain with Exogenous Covariates". The tree and the
    covariates' terms are chosen from the data.

    Parameters
    ----------
    method
        "bayes" finds the most probable tree and averages predictions over all trees. "bic" finds the exact
        best tree by BIC. "lrt" is the paper's algorithm.
    selection
        For "bayes". "each" admits one term at a time: a covariate at some lag, a level or a curve, shared by
        all contexts or special to one. "block" is the paper's model, as are "bic" and "lrt": a context of
        length k has all covariates of its last h <= k rows.
    errors
        "robust" allows for dependence within a panel's sequences, or within long stretches of one series,
        in standard errors and in what "each" admits. "model" takes the rows as independent given the model.
    max_depth
        The longest context, and the furthest lag of a covariate. By default 6, or the longest of `contexts`.
        By default "each" lets contexts reach 12 where the states clearly need more than 6.
    alpha
        For "lrt": the level of each test. By default it is chosen by BIC.
    min_per_param
        The rows that a context needs for each parameter. By default 1, or for "lrt" chosen by BIC.
    prior_scale
        The scale of the priors on intercepts and on slopes of standardised covariates. It serves "bayes", and
        keeps the coefficients of every method finite under separation.
    split_probability
        For "bayes": the prior probability that a context of length 0 or 1 is split. It falls with length.
    contexts
        Fit this tree instead of choosing one: a dict from each context to its number of covariate lags.
    initial
        "condition" leaves out rows with fewer than `max_depth` steps of past, and "use" fits them too.
        "auto" conditions if that costs at most a tenth of the rows, except that "each" uses all rows of a panel.
    n_jobs
        Threads. By default, every core.

    Examples
    --------
    >>> import numpy as np
    >>> import lagwise as lw
    >>> truth = lw.CovariateContextTree.from_parameters({("dry",): (-1.0, [2.0]), ("wet",): 1.0})
    >>> x = np.random.default_rng(0).normal(size=2000)
    >>> weather = truth.simulate(2000, covariates={"x": x}, random_state=0)
    >>> lw.CovariateContextTree().fit(weather, covariates={"x": x}).covariate_lags_
    {('dry',): 1, ('wet',): 0}
    """

    _uses_covariates = True
    _model: CovariateTree
    selection = "each"  # pickles of format 1 lack these two
    errors = "robust"

    def __init__(
        self,
        method: str = "bayes",
        *,
        selection: str = "each",
        errors: str = "robust",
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
        self.selection = selection
        self.errors = errors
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

        Parameters
        ----------
        contexts
            Maps each context, oldest first, to `(intercepts, slopes)`, or to the intercepts alone. Slopes have
            the shape (states - 1, lags, covariates), with lag 1 first; axes of length 1 may be left out.
        states
            The labels of the states. By default, the sorted labels in the contexts.
        covariates
            The names of the covariates, which are numeric and lagged.

        Returns
        -------
        CovariateContextTree
            A model that can predict and simulate.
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

    @property
    def _one_by_one(self) -> bool:
        return self.contexts is None and self.method == "bayes" and self.selection == "each"

    def _settings(self) -> CovariateTreeSettings:
        check_choice("method", self.method, ("bayes", "lrt", "bic"))
        check_choice("selection", self.selection, ("each", "block"))
        depth = _ADAPTIVE_DEPTH if self._one_by_one else DEFAULT_DEPTH
        least_depth = 0
        if isinstance(self.contexts, Mapping) and self.contexts:
            lengths = [len(one) if is_collection(one) else 1 for one in self.contexts]
            lags = [
                int(h) for h in self.contexts.values() if isinstance(h, Integral) and 1 < int(h) <= MAX_DEPTH
            ]
            depth = least_depth = max(lengths + lags)
        if self.max_depth is not None:
            depth = self.max_depth
        depth = check_integer("max_depth", depth, least_depth, MAX_DEPTH)
        alpha, min_per_param = self.alpha, self.min_per_param
        if alpha is not None:
            alpha = check_number("alpha", alpha, 0, 1, strict=True)
        if min_per_param is not None:
            min_per_param = check_number("min_per_param", min_per_param, 0, strict=True)
        return CovariateTreeSettings(
            max_depth=depth,
            alpha=alpha,
            min_per_param=min_per_param,
            prior_scale=check_number("prior_scale", self.prior_scale, 1e-3, 1e3),
            split_probability=check_number("split_probability", self.split_probability, 0, 1, strict=True),
            errors=check_choice("errors", self.errors, ERROR_KINDS),
            n_jobs=self.n_jobs,
        )

    def _given_lags(self) -> dict[Path, int] | None:
        if self.contexts is None:
            return None
        given = by_path(self.contexts, self._labels, "its number of covariate lags")
        return {
            path: check_integer(f"The covariate lags of a context of length {len(path)}", lags, 0, MAX_DEPTH)
            for path, lags in given.items()
        }

    def _window(self) -> list[int]:
        return list(range(1, self._settings().max_depth + 1))

    def _fit(self, data: Coded) -> Fit:
        return self._fit_sample(data, None)

    def _fit_partitions(self, parts: Partitions) -> Fit:
        depth, lags = len(self._window()), self.max_depth or DEFAULT_DEPTH
        # A number has a term per lag and its curved terms. A category has a term per lag and level.
        n_terms = sum(
            lags + _CURVED_TERMS if one.levels is None else lags * len(one.shares)
            for one in parts.schema.covariates
        )
        sample, is_whole = partitions.sample_of(parts, depth, n_terms)
        return self._fit_sample(sample, None if is_whole else parts)

    def _fit_sample(self, data: Coded, parts: Partitions | None) -> Fit:
        """`data` are all the rows, or a sample of the `parts`."""
        settings = self._settings()
        if data.n_states[0] > _MAX_STATES:
            raise LagwiseError(
                f"CovariateContextTree takes at most {_MAX_STATES} states; got {data.n_states[0]:,}. Group the "
                "rare ones with keep=, or use ContextTree."
            )
        if self._one_by_one:
            fitted = fit_term_by_term(data, parts, settings, self.initial, adapt_depth=self.max_depth is None)
        else:
            fitted = fit_in_blocks(data, parts, settings, self.initial, self.method, self._given_lags())
        self._model, notes = fitted.model, list(fitted.notes)
        if self.alpha is not None and fitted.model.method != "lrt":
            notes.append("alpha was ignored: it serves method='lrt' only.")
        lags = range(1, int(fitted.model.tree.depth.max()) + 1)
        return Fit(fitted.loglik, fitted.n_params, fitted.n_obs, lags, notes)

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._model.predict(data, rows)

    def _memory(self) -> int:
        return self._model.memory()

    def _covariates_used(self) -> set[str]:
        """Those of the chosen tree. Without the others, the average takes them as missing."""
        codings = self._schema.covariates
        return {codings[index].name for index in self._model.covariates_used()}

    def _covariates_named(self) -> set[str]:
        return self._covariates_used()

    def _parameters(self) -> dict[str, Any]:
        return self._model.record()

    def _restore(self, fields: Fields) -> None:
        self._model = CovariateTree.read(fields, len(self._labels), self._schema.covariates)

    def _results(self) -> CovariateTreeResults:
        self._check_fitted()
        return CovariateTreeResults(self._model, self._labels, self._schema.covariates)

    def _describe(self) -> Summary:
        return self._results().summary(self.lags_, self._result.notes)

    def _method_result(self, name: str, method: str) -> float:
        """One of the numbers that only `method` reports."""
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
        """How many rows of covariates each context reads. It may exceed the context's length."""
        return self._results().covariate_lags()

    @property
    def covariate_memory_(self) -> dict[str, list[int]]:
        """For each covariate with a term: the steps back at which it acts. `lags_` has those of the states."""
        return self._results().covariate_memory()

    def _inclusion(self) -> FloatArray:
        """The (1 + leaves, covariates) probabilities that a covariate matters: at all, and then in each leaf."""
        report = self._results().report
        if report.inclusion is None:
            raise UnavailableError(
                "Inclusion probabilities are a result of method='bayes', selection='each' only."
            )
        return report.inclusion

    @property
    def inclusion_(self) -> pd.Series:
        """For "bayes" with "each": the posterior probability that each covariate matters in some context."""
        overall = self._inclusion()[0]
        names = pd.Index([one.name for one in self._schema.covariates], name="covariate")
        return pd.Series(overall, names, name="inclusion", copy=True)

    @property
    def context_inclusion_(self) -> pd.DataFrame:
        """The same by context, with a column per covariate."""
        table, contexts = self._inclusion()[1:], self._results().named_leaves()
        index = pd.Index(list(contexts), name="context", tupleize_cols=False)
        return pd.DataFrame(table[list(contexts.values())], index, self.inclusion_.index)

    @property
    def log_evidence_(self) -> float:
        """For "bayes": the log marginal likelihood, summed over all trees."""
        return self._method_result("log_evidence", "bayes")

    @property
    def posterior_(self) -> float:
        """For "bayes": the posterior probability of the chosen tree."""
        return self._method_result("posterior", "bayes")

    @property
    def context_probabilities_(self) -> dict[Context, float]:
        """For "bayes": the posterior probability that each past is a context, likeliest first."""
        self._method_result("posterior", "bayes")  # raises for any other method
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
        return self._method_result("alpha", "lrt")

    @property
    def min_per_param_(self) -> float:
        """For "lrt": the rows per parameter used."""
        return self._method_result("min_per_param", "lrt")

    def coefficients(
        self, level: float = 0.95, *, against: Any = None, errors: str | None = None
    ) -> pd.DataFrame:
        """Log-odds in the user's units: one row per context, state and chosen term.

        Standard errors, intervals and p-values are conditional on the chosen tree and terms. A `shared` term
        has one estimate for all contexts. Where `separated` is true no maximum-likelihood estimate exists, and
        the row gives the posterior mode. The context is None for rows whose past runs out.

        Parameters
        ----------
        level
            The confidence level of `lower` and `upper`.
        against
            The baseline state; by default the first. A context that it never follows takes the first state
            that does, as the column `against` shows. A state that never follows a context has no rows there.
        errors
            "robust" or "model"; by default as in the fit.

        Returns
        -------
        DataFrame
            With the columns `context`, `state`, `term`, `lag`, `estimate`, `std_error`, `lower`, `upper`,
            `p_value`, `separated`, `against` and `shared`.
        """
        results, level = self._results(), check_number("level", level, 0, 1, strict=True)
        try:
            baseline = 0 if against is None else path_of([against], self._labels)[0]
        except LagwiseError:
            raise LagwiseError(
                f"against must be one of {listing(self._labels)}; got {brief(against)}."
            ) from None
        errors = results.report.errors if errors is None else check_choice("errors", errors, ERROR_KINDS)
        return results.coefficients(level, baseline, errors)

    def plot(self) -> "Figure":
        """Draw the tree, with the next state's shares in each context.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.tree import tree_figure

        return tree_figure(self._results().leaf_views(), self._labels, "Context tree with covariates")

    def plot_effects(self) -> "Figure":
        """Draw how the probabilities move with each of the six clearest covariates, curves included.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.effect_curves import effects_figure

        if not (views := self._results().effect_views()):
            raise UnavailableError(
                "There is no effect to plot: no covariate was chosen, or the model was not fitted by this version."
            )
        return effects_figure(views)
