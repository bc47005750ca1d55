"""`fit`, which is the same for every family.

It reads the data, learns their coding (`Schema`), finds the absorbing states and forbidden transitions (`Rules`),
and models the first states of a panel. The family's `_fit` then gets the coded rows, less those that follow an
absorbing state. Last, it notes what was left out, and what the lags and covariates found may stand in for.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.coding.coded import INITIAL_RULES, Coded
from lagwise.data.coding.schema import Schema
from lagwise.data.partitions.scan import Scan
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.endings import stop_notes
from lagwise.data.tables.lists_and_arrays import refuse_lengths
from lagwise.data.time.cadence import cadence_of
from lagwise.errors import LagwiseError, listing
from lagwise.models.base import transition_counts
from lagwise.models.base.arguments import (
    check_choice,
    check_n_jobs,
)
from lagwise.models.base.inputs import contents_of
from lagwise.models.base.layers.results import Reporting
from lagwise.models.base.lookalikes import lookalike_notes
from lagwise.models.base.records import Fit
from lagwise.models.base.rules import figures_of_fit, first_states, learning
from lagwise.models.base.targets import check_target
from lagwise.models.base.twins import twin_notes


class Fitting(Reporting):
    """Adds `fit` to an estimator."""

    def fit(self, data: Any, y: Any = None, *, covariates: Any = None) -> Self:
        """Estimate the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        data
            A `Sequences`, anything that its constructor takes, or the result of `scan`.
        y
            For scikit-learn, which passes None or the states once more. It is not used.
        covariates
            Lagged covariates with one row per step, if `data` does not hold them.

        Returns
        -------
        self

        Examples
        --------
        >>> import lagwise as lw
        >>> lw.MarkovChain(1).fit([["dry", "wet", "wet"], ["wet", "dry", "dry", "wet"]]).states_
        ['dry', 'wet']
        """
        refuse_lengths(data, y)
        check_choice("initial", getattr(self, "initial", "auto"), INITIAL_RULES)
        check_n_jobs(getattr(self, "n_jobs", None))
        # A copy is fitted, and its attributes are taken over only once that has succeeded.
        fresh = type(self)(**self.get_params(deep=False))
        if isinstance(data, Scan) and covariates is None:
            check_target(y, None)
            fresh._fit_scan(data)
        else:
            # A stack decides only when it is fitted whether it is multivariate, so the class is asked.
            contents = contents_of(data, covariates, multivariate=type(self)._multivariate is True)
            check_target(y, contents)
            fresh._check_series(contents)
            fresh._fit_contents(contents)
        for name in [name for name in vars(self) if name[0] == "_" and hasattr(type(self), name)]:
            delattr(self, name)  # an earlier fit's, which would hide the class's default
        self.__dict__.update(vars(fresh))
        return self

    def _check_series(self, contents: Contents) -> None:
        """Refuse more series than the family takes, and a series without any state."""
        if len(contents.series) > 1 and not self._multivariate:
            raise LagwiseError(
                f"{type(self).__name__} models one series, but the data have "
                f"{listing(one.name for one in contents.series)}. Name the state with "
                "Sequences.from_frame(frame, state=..., covariates=...), or use MultivariateMarkovChain "
                "(--model multivariate)."
            )
        if not all(series.labels for series in contents.series):
            raise LagwiseError("No row has a state to fit: all are missing. Check the state column.")

    def _fit_scan(self, scan: Scan) -> None:
        """Fit to partitioned data, through the family's `_fit_partitions`."""
        # Each partition borrows from the one before it as many rows as the furthest lag that the family may read.
        parts = scan._open(max(self._window(), default=0), self._uses_covariates)
        self._schema, totals = parts.schema, parts.totals
        self._rules = learning.learn_partition_rules(parts)
        if self._rules.can_end:
            parts = learning.MaskedPartitions(**vars(parts), rules=self._rules)
        if totals.n_sequences > 1:
            self._learn_first_states(parts.reduce(first_states.count_starts, operator.add))
        if totals.n_holes or self._rules.can_end or parts.pieces.layout.weight is not None:
            transitions = parts.reduce(transition_counts.count_transitions, operator.add)
        else:  # the totals tell, which saves a pass over the data
            # Every row but a sequence's first follows a state directly, and none follows one across holes.
            transitions = np.array([totals.weight - totals.n_sequences, 0.0])
        result = transition_counts.with_transitions(self._fit_partitions(parts), transitions)
        notes = [*parts.notes, *learning.notes_on_rules(self._rules, self._schema)]
        notes += transition_counts.warn_of_lost_transitions(result)
        self._keep(result, notes, totals.n_holes, totals.weight, totals.n_sequences)

    def _learn_first_states(self, counts: FloatArray) -> None:
        """Keep the first states of a panel, as counted and as smoothed, from the result of `count_starts`."""
        self._first_state_counts = counts[0]  # in first rows; counts[1] is over all rows
        self._first_states = first_states.first_state_probabilities(
            counts, self._schema.n_states, self._rules
        )

    def _fit_contents(self, contents: Contents) -> None:
        """Learn the coding and the rules from data in memory, fit, and add the caveats.

        The caveats are of transitions lost to holes, of twins (covariates too alike to tell apart), and of lookalikes.
        """
        contents = contents.at_effective_size()
        for_first_states = () if self._uses_covariates else first_states.covariates_of_first_states(contents)
        schema, notes = Schema.learn(contents, self._uses_covariates, for_first_states)
        self._schema = self._own_schema(schema)
        if contents.has_sampling_weights:
            notes.append(
                "The weights are taken as sampling weights, so rows count at their effective number."
            )
        elif contents.weights is not None and contents.weight_kind is None:
            notes.append("Whole weights count copies. For survey weights, pass weight_kind='sampling'.")
        coded = self._schema.encode(contents)
        self._rules = learning.learn_rules(self._schema, coded, contents)
        notes += stop_notes(contents, [self._labels[state] for state in self._rules.absorbing])
        self._fit_coded(coded, [*contents.notes, *notes])
        unended, named, result = self._rules.masked(coded), self._covariates_named(), self._result
        caveats = transition_counts.warn_of_lost_transitions(result)
        caveats += twin_notes(self._observed_probabilities, unended, named, result.n_params)
        if not self._tests_lookalikes:
            caveats += lookalike_notes(self._predict, unended, result.lags, named, result.n_params)
        self._result = replace(result, notes=[*result.notes, *caveats])

    def _fit_coded(self, coded: Coded, earlier_notes: Sequence[str] = ()) -> None:
        """Fit to data in the coding of `self._schema`, under `self._rules`.

        `earlier_notes` open the notes of the fit.
        """
        unended = self._rules.masked(coded)  # with no weight on the rows after an absorbing state
        self._cadence = cadence_of(coded.clock, coded.offsets)  # the usual step of time, for forecasts
        if first_states.has_several_starts(coded):
            self._learn_first_states(first_states.count_starts(unended))
            self._first_state_logits = first_states.fit_logits(unended)
        transitions = transition_counts.count_transitions(unended)
        result = transition_counts.with_transitions(self._fit(unended), transitions)
        n_rows = transition_counts.weight_with_a_state(coded)
        n_ended = 0 if unended is coded else n_rows - transition_counts.weight_with_a_state(unended)
        notes = [*earlier_notes, *learning.notes_on_rules(self._rules, self._schema, n_ended)]
        if not self._predicts_first_rows:
            notes += first_states.notes_on_logits(self._first_state_logits, self._schema)
        n_holes = np.count_nonzero(coded.codes[:, coded.holes()] == HOLE)
        self._keep(result, notes, int(n_holes), n_rows, len(coded.offsets) - 1)
        if any(one.forbidden for one in self._rules.series):
            loglik = figures_of_fit.ruled_loglik(self._rules, result, unended, self._predict)
            self._result = replace(self._result, loglik=loglik)

    def _keep(self, result: Fit, notes: Sequence[str], n_holes: int, n_rows: float, n_sequences: int) -> None:
        """Store the family's `result` with the notes and counts that all share, which marks the estimator as fitted."""
        n_series, notes = len(self._schema.series), list(notes)
        if n_holes:
            where = f", over all {n_series} series" if n_series > 1 else ""
            notes.append(
                f"Holes (steps with no state): {n_holes:,}{where}. "
                "Each keeps its place in time, so the steps on either side are not taken as consecutive."
            )
        self._result = replace(
            result,
            lags=[int(lag) for lag in result.lags],
            notes=[*notes, *result.notes],
            n_rows=float(n_rows),
            n_sequences=n_sequences,
        )
        # A table of probabilities has no free parameters where the rules fix them.
        if self._rules and n_series == 1 and not self._covariates_used() and self._summary_width is None:
            contexts = getattr(self, "contexts_", None)
            n_params = figures_of_fit.free_parameters(self._rules.series[0], result, contexts, self._labels)
            self._result = replace(self._result, n_params=n_params)

    @cached_property
    def _summary_width(self) -> int | None:
        """The length of the fitted model's running summary, found by trying it on one row. None if it has none."""
        schema = self._schema
        codes = np.zeros((len(schema.series), 1), np.int32)
        unknown = np.full((len(schema.covariates), 1), np.nan)
        probe = Coded(
            codes,
            schema.n_states,
            offsets=np.arange(2),
            weights=None,
            values=unknown,
            codings=schema.covariates,
        )
        summaries = self._running_summaries(probe, np.zeros(1, dtype=np.int64))
        return None if summaries is None else summaries.shape[1]

    def _adopt(self, schema: Schema, n_params: float, lags: list[int], notes: Sequence[str] = ()) -> Self:
        """Finish a `from_parameters`: mark the estimator as fitted, with no rows and no likelihood."""
        self._schema = schema
        self._result = Fit(loglik=math.nan, n_params=n_params, n_obs=0, lags=lags, notes=list(notes))
        return self
