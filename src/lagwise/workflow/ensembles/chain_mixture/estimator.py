"""`ChainMixture`: a panel as a few groups of sequences, each with its own chain or context tree.

The model is that of Helske and Helske, "Mixture Hidden Markov Models for Sequence Data". `fitting` estimates it,
`fitted` holds the result and updates memberships, and `summary` puts it into words.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.display.summary import Summary
from lagwise.errors import ConvergenceWarning, LagwiseError, listing, warn
from lagwise.models.base.arguments import check_choice, check_integer, make_generator
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.protocol import fitted_model
from lagwise.models.base.records import Fit
from lagwise.models.shared.copies import distinct_sequences
from lagwise.workflow.ensembles.chain_mixture import fitting
from lagwise.workflow.ensembles.chain_mixture.fitted import MOST_GROUPS, FittedMixture
from lagwise.workflow.ensembles.chain_mixture.summary import MixtureResults
from lagwise.workflow.ensembles.members import view_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ChainMixture(SequenceModel):
    """A panel as a few groups of sequences, each with its own first states and its own chain or tree.

    A sequence stays in one group. Static covariates set the probability of each group, and every state seen
    updates it, so a prediction mixes the groups by what the sequence has shown so far.

    Parameters
    ----------
    n_groups
        A number, or "auto" to choose it by BIC.
    model
        Each group's model: a `MarkovChain` or a `ContextTree`, or "chain" or "tree". By default a first-order
        chain, or one of order 2 or 3 if that is better by BIC.
    max_groups
        The most groups that "auto" tries.
    n_starts
        The random starts of EM for each number of groups. The summary says how many reached the best optimum.
    initial
        "condition" leaves out rows whose past runs out, so first states play no part in finding the groups.
    random_state
        The seed of the starts.

    Examples
    --------
    >>> import lagwise as lw
    >>> people = [list("aaaaabbbbb")] * 30 + [list("ababababab")] * 20
    >>> model = lw.ChainMixture(2, lw.MarkovChain(1)).fit(people)
    >>> model.shares_.round(1).tolist()
    [0.6, 0.4]
    """

    _uses_covariates = True
    _mixture: FittedMixture

    def __init__(
        self,
        n_groups: int | str = "auto",
        model: Any = None,
        *,
        max_groups: int = 8,
        n_starts: int = 10,
        initial: str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.n_groups = n_groups
        self.model = model
        self.max_groups = max_groups
        self.n_starts = n_starts
        self.initial = initial
        self.random_state = random_state

    @property
    def _predicts_first_rows(self) -> bool:  # type: ignore[override]
        """Mixing the groups' first states gives way to the logit on static covariates, where there is one."""
        return not self._first_state_logits

    def _most_groups(self, data: Coded) -> int:
        """Check the arguments, and return the largest number of groups to fit."""
        rows = np.flatnonzero(data.fitting_rows(depth=0, initial="use").mask)
        n_sequences = len(np.unique(data.sequence_of(rows)))
        if isinstance(self.n_groups, str):
            check_choice("n_groups", self.n_groups, ["auto"])
            return min(check_integer("max_groups", self.max_groups, 1, MOST_GROUPS), n_sequences)
        if check_integer("n_groups", self.n_groups, 1, MOST_GROUPS) > n_sequences:
            raise LagwiseError(
                f"A group holds whole sequences, so {self.n_groups} groups need at least as many; the data have "
                f"{n_sequences:,}. Tell sequences apart with id= or wide=. For one series, use change_points."
            )
        return int(self.n_groups)

    def _fit(self, data: Coded) -> Fit:
        most, n_starts = self._most_groups(data), check_integer("n_starts", self.n_starts, 1, 10_000)
        choose = isinstance(self.n_groups, str)
        static = [place for place, coding in enumerate(data.codings) if coding.role == "static"]
        # Equal sequences are fitted once, with their total weight. `kinds` says which of those each sequence is.
        distinct, kinds = distinct_sequences(data, static)
        found = fitting.estimate(
            self, distinct, most, n_starts, make_generator(self.random_state), choose=choose
        )
        mixture = FittedMixture.of(found, self, distinct, chosen=choose)
        self._mixture = replace(mixture, groups=mixture.groups[kinds])
        lags = sorted({lag for member in mixture.members for lag in member.result.lags})
        return Fit(
            found.solution.loglik, found.solution.n_params, found.n_obs, lags, self._notes(found, data)
        )

    def _notes(self, found: fitting.MixtureEstimate, data: Coded) -> list[str]:
        """Say how the search went and what was left out, and warn where the optimum is in doubt."""
        notes = [] if found.starts is None else [found.starts.report()]
        if not found.solution.converged:
            notes.append(
                "EM was still improving when it stopped: the groups are hard to tell apart. Try fewer."
            )
            warn(notes[-1], ConvergenceWarning)
        if moving := [coding.name for coding in data.codings if coding.role != "static"]:
            notes.append(
                f"Only static covariates explain membership, so this model ignores {listing(moving)}."
            )
        static = [number for number, coding in enumerate(data.codings) if coding.role == "static"]
        if self._covariates_used() and np.isnan(data.values[static][:, data.y >= 0]).any():
            notes.append("Where a static covariate is missing, it is taken at its mean.")
        if data.sampled and self._mixture.chosen:
            notes.append(
                "The number of groups was chosen without the weights, and the groups fitted with them."
            )
        return notes

    def _covariates_used(self) -> set[str]:
        several = len(self._mixture.members) > 1
        return {coding.name for coding in self._schema.covariates if several and coding.role == "static"}

    def _memory(self) -> int:
        return max(member.memory for member in self._mixture.members)

    def _running_summaries(self, data: Coded, rows: IntArray) -> FloatArray | None:
        """The summary of a sequence's past is its probability of each group."""
        if len(self._mixture.members) == 1:
            return None
        return self._mixture.before(data, data.sequence_of(rows), rows)

    def _predict_from_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        view = view_of(data, with_covariates=False)
        pairs = zip(self._mixture.members, summaries.T, strict=True)
        return np.sum(
            [shares[:, None] * member.probabilities(view, rows) for member, shares in pairs], axis=0
        )

    def _update_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        return self._mixture.updated(data, rows, summaries)

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        memberships = self._running_summaries(data, rows)
        if memberships is None:
            memberships = np.ones((len(rows), 1))
        return self._predict_from_summaries(data, rows, memberships)

    def _observed_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        memberships = self._running_summaries(data, rows)
        by_group = np.exp(self._mixture.log_probabilities(data, rows))
        return by_group if memberships is None else (by_group * memberships.T).sum(axis=0, keepdims=True)

    @property
    def n_groups_(self) -> int:
        """The number of groups. They are numbered from 0, largest first."""
        return len(self.models_)

    @property
    def groups_(self) -> IntArray:
        """The likeliest group of each sequence fitted, in the order of `Sequences.ids`."""
        self._check_fitted()
        return self._mixture.groups.copy()

    @property
    def shares_(self) -> FloatArray:
        """The estimated share of the sequences in each group."""
        self._check_fitted()
        return self._mixture.shares.copy()

    @property
    def models_(self) -> list[Any]:
        """Each group's own estimator, fitted with every sequence weighted by its membership."""
        self._check_fitted()
        return [member.estimator for member in self._mixture.members]

    def memberships(self, data: Any) -> pd.DataFrame:
        """Give each sequence's probability of each group, given the whole sequence.

        Parameters
        ----------
        data
            Sequences, in any form that `predict_proba` takes.

        Returns
        -------
        pandas.DataFrame
            A row per sequence and a column per group.
        """
        model = fitted_model(self)
        contents = model.read(data)
        shares = self._mixture.at_end(model.code(contents))
        ids = pd.Index(contents.timeline.ids or range(len(shares)), name="sequence", tupleize_cols=False)
        return pd.DataFrame(shares, ids, pd.RangeIndex(self.n_groups_, name="group"))

    def _results(self) -> MixtureResults:
        self._check_fitted()
        return MixtureResults(self._mixture, self._schema)

    def coefficients(self) -> pd.DataFrame:
        """Tabulate how each static covariate moves the log odds of each group against group 0.

        Returns
        -------
        pandas.DataFrame
            The columns `group`, `covariate`, `coefficient` (per unit of the covariate), `standard_error` and
            `p_value`. The errors allow for the groups being estimated.
        """
        return self._results().coefficients()

    def _describe(self) -> Summary:
        return self._results().summary()

    def plot(self) -> "Figure":
        """Draw each group's one-step transitions, side by side.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.questions.mixture import mixture_figure

        shares, profiles = self.shares_, self._mixture.profiles
        return mixture_figure(
            profiles.transitions(), shares, [self._labels[state] for state in profiles.states]
        )

    def _saved_arguments(self) -> dict[str, Any]:
        """An estimator given as `model` is kept by the members, which hold its arguments."""
        return super()._saved_arguments() | {"model": self.model if isinstance(self.model, str) else None}

    def _parameters(self) -> dict[str, Any]:
        return self._mixture.record() | {"model_given": isinstance(self.model, SequenceModel)}

    def _restore(self, fields: Fields) -> None:
        self._mixture = FittedMixture.read(fields, self._schema)
        if fields.flag("model_given") and self.model is None:
            self.model = clone(self._mixture.members[0].estimator)
