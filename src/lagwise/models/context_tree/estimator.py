"""The estimator `ContextTree`: a variable-length Markov chain, without covariates.

A fit goes through this folder in order. `sorted_pasts` sorts the rows by their pasts. `full_tree` scores every
possible tree in one sweep over them. `bayes` or `pruning` builds the tree that its method chooses. `fitted` keeps
it, and `prediction` and `summary` use it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtri

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import MAX_DEPTH
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError
from lagwise.models.base.arguments import check_choice, check_integer, check_number
from lagwise.models.base.estimator import SequenceModel, UnavailableError
from lagwise.models.base.fields import Fields
from lagwise.models.base.records import Fit
from lagwise.models.context_tree.bayes import MOST_TREES, choose_prior, fit_bayes
from lagwise.models.context_tree.fitted import ContextModel
from lagwise.models.context_tree.given import given_model
from lagwise.models.context_tree.node_counts import count_starts
from lagwise.models.context_tree.pruning import fit_bic, fit_lrt
from lagwise.models.context_tree.sorted_pasts import sort_pasts
from lagwise.models.context_tree.summary import ContextResults
from lagwise.models.shared.trees.context_names import Context
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.parallel import worker_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ContextTree(SequenceModel):
    """A variable-length Markov chain: how far back the next state looks depends on the past itself.

    Parameters
    ----------
    method
        "bayes" finds the most probable tree and averages predictions over all trees (Kontoyiannis et al.).
        "bic" finds the exact best tree by BIC (Csiszar and Talata). "lrt" is the context algorithm
        (Buhlmann and Wyner).
    max_depth
        The longest context, up to 10,000.
    alpha, cutoff
        For "lrt": a leaf is pruned while its count times its divergence from its parent is at most `cutoff`.
        `alpha` gives the cutoff as the level of a chi-squared test. With neither, it is chosen by BIC.
    min_count
        For "lrt": the rows that a context needs.
    prior
        On each context's distribution. "jeffreys" is Dirichlet(1/2), and "hierarchical" centres it on that of
        the next shorter context. "auto" is "jeffreys" up to 8 states, and beyond that the one with more evidence.
        For "bic" and "lrt" it only smooths predictions.
    split_probability
        For "bayes": the prior probability that a context is split, at most 1/2. With m states the default is
        2^-(m-1), or 1/m beyond 8 states or with the hierarchical prior.
    initial
        "condition" leaves out rows with fewer than `max_depth` steps of past, and "use" fits them too.
        "auto" conditions if that costs at most a tenth of the rows.
    n_jobs
        Threads. By default, every core.

    Examples
    --------
    >>> import lagwise as lw
    >>> truth = lw.ContextTree.from_parameters(
    ...     {("dry",): [0.8, 0.2], ("dry", "wet"): [0.7, 0.3], ("wet", "wet"): [0.2, 0.8]}
    ... )
    >>> lw.ContextTree().fit(truth.simulate(5000, random_state=0)).contexts_
    [('dry',), ('dry', 'wet'), ('wet', 'wet')]
    """

    _model: ContextModel

    def __init__(
        self,
        method: str = "bayes",
        *,
        max_depth: int = 10,
        alpha: float | None = None,
        cutoff: float | None = None,
        min_count: float = 2,
        prior: str = "auto",
        split_probability: float | None = None,
        initial: str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.method = method
        self.max_depth = max_depth
        self.alpha = alpha
        self.cutoff = cutoff
        self.min_count = min_count
        self.prior = prior
        self.split_probability = split_probability
        self.initial = initial
        self.n_jobs = n_jobs

    @classmethod
    def from_parameters(cls, contexts: Mapping[Any, Any], *, states: Any = None) -> Self:
        """Make a tree with given probabilities.

        Parameters
        ----------
        contexts
            Maps each context, oldest first, to the distribution of the next state: a list in the order of
            `states`, or a dict by state. A past takes the longest context that it ends with.
        states
            The labels. By default they are the sorted ones that `contexts` names.

        Returns
        -------
        ContextTree
            A tree that predicts and simulates, without a fit.
        """
        estimator = cls()
        schema, estimator._model = given_model(contexts, states)
        return estimator._adopt(schema, estimator._model.n_params, estimator._model.lags)

    def _cutoff(self, n_states: int) -> float | None:
        """Return the cutoff that `alpha` or `cutoff` asks for, or None if neither does."""
        if self.alpha is None:
            return None if self.cutoff is None else check_number("cutoff", self.cutoff, 0, 1e300)
        if self.cutoff is not None:
            raise LagwiseError("alpha and cutoff both set the same threshold. Give only one of them.")
        # The statistic is half a chi-square with states - 1 degrees of freedom. `chdtri` gives its upper quantile.
        return float(chdtri(max(1, n_states - 1), check_number("alpha", self.alpha, 0, 1, strict=True))) / 2

    def _fit(self, data: Coded) -> Fit:
        n_states, n_jobs, split = data.n_states[0], worker_count(self.n_jobs), self.split_probability
        method = check_choice("method", self.method, ("bayes", "lrt", "bic"))
        depth = check_integer("max_depth", self.max_depth, 0, MAX_DEPTH)
        cutoff, min_count = self._cutoff(n_states), check_number("min_count", self.min_count, 0)
        prior_name = check_choice("prior", self.prior, ("auto", "jeffreys", "hierarchical"))
        split = None if split is None else check_number("split_probability", split, 1e-300, 0.5)
        fitting = data.fitting_rows(depth, self.initial)
        pasts = sort_pasts(data, fitting, depth, n_jobs)
        # The weights are empty where every row counts once.
        n_obs = float(pasts.weights.sum()) or len(pasts)
        prior = choose_prior(pasts, n_states, prior_name, split, n_jobs)

        def fitted(whole_only: bool) -> ContextModel:
            """Fit by the chosen method. `whole_only` judges each split only on the rows that have its lag."""
            if method == "bayes":
                return fit_bayes(pasts, n_states, prior, whole_only, n_jobs)
            if method == "bic":
                return fit_bic(pasts, n_states, n_obs, prior, whole_only, n_jobs)
            return fit_lrt(pasts, n_states, n_obs, prior, cutoff, min_count, whole_only, n_jobs)

        model = fitted(whole_only=False)
        if not fitting.conditioned:  # pasts that run out help to predict, but are no evidence of memory
            predictive = replace(model, starts=count_starts(model.tree, data, fitting.mask))
            model = replace(fitted(whole_only=True), predictive=predictive)
        self._model, notes = model, []
        if cutoff is not None and method != "lrt":
            notes.append("alpha and cutoff were ignored: they serve method='lrt' only.")
        return Fit(model.loglik, model.n_params, n_obs, model.lags, notes)

    def _window(self) -> list[int]:
        return list(range(1, check_integer("max_depth", self.max_depth, 0, MAX_DEPTH) + 1))

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._model.predictor(data, rows)

    def _observed_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        return np.transpose(self._model.predictor(data, rows, observed=True))

    def _tree_shape(self) -> Tree:
        return (self._model.predictive or self._model).tree

    def _without_smoothing(self) -> dict[str, Any]:
        """Return the attributes to replace, so that a copy of the model predicts the observed frequencies."""
        if self._model.method == "given":
            return {}
        tree, counts = (self._model.predictive or self._model).chosen  # with any contexts for the first steps
        return {"_model": ContextModel("given", self._model.max_depth, tree, counts, None)}

    def _memory(self) -> int:
        return self._model.memory

    def _parameters(self) -> dict[str, Any]:
        return self._model.record()

    def _restore(self, fields: Fields) -> None:
        self._model = ContextModel.read(fields, len(self._labels))

    def _results(self) -> ContextResults:
        self._check_fitted()
        return ContextResults(self._model, self._labels)

    def _describe(self) -> Summary:
        return self._results().summary(bool(self._rules))

    def _figures(self, name: str, method: str) -> dict[str, float]:
        """Return the figures of the fit, if it used the `method` to which the result `name` belongs."""
        self._check_fitted()
        if self._model.method != method:
            raise UnavailableError(f"{name} is a result of method={method!r} only.")
        return self._model.figures

    @property
    def contexts_(self) -> list[Context]:
        """The contexts, each oldest first. One that ends a longer one takes the pasts that match no other."""
        return self._results().contexts()

    @property
    def log_evidence_(self) -> float:
        """For "bayes": the log marginal likelihood, summed over all trees."""
        self._figures("log_evidence_", "bayes")
        return (self._model.predictive or self._model).figures["log_evidence"]

    @property
    def posterior_(self) -> float:
        """For "bayes": the posterior probability of the chosen tree."""
        return math.exp(self._figures("posterior_", "bayes")["log_posterior"])

    @property
    def cutoff_(self) -> float:
        """For "lrt": the cutoff used."""
        return self._figures("cutoff_", "lrt")["cutoff"]

    def most_probable_trees(self, k: int = 5) -> pd.DataFrame:
        """List the most probable trees, for the method "bayes".

        Parameters
        ----------
        k
            How many, up to 100.

        Returns
        -------
        pandas.DataFrame
            One row per tree, by rank, with its `posterior`, `log_posterior`, `n_contexts`, `depth` and `contexts`.
        """
        self._figures("most_probable_trees", "bayes")
        return self._results().ranked_trees(check_integer("k", k, 1, MOST_TREES))

    def plot(self) -> "Figure":
        """Draw the tree, with the next state's shares in each context.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.tree import tree_figure

        results = self._results()
        return tree_figure(results.views(), self._labels, "Context tree", results.n_with_rows)
