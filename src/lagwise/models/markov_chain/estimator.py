"""The estimator `MarkovChain`: the full chain, of any order or on any set of lags.

This file checks the arguments and labels the results. The counting, smoothing, choice of order and long run are in
`shared.chains`.

A `Chain` holds the lags and a `tree` of counts, whose nodes are the pasts that occurred. `_state` has the chain that
is reported. It may also have a `predictive` chain of a higher order, for data in which a start or a hole further
back helps to predict, although the states there do not. `_rules`, from the base class, are the absorbing states and
forbidden transitions. `StatePairs` counts each state with the next one that was seen, and the gap between them.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.data.partitions.scan import Partitions
from lagwise.data.tables.columns import is_collection
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError, LagwiseWarning, brief, warn
from lagwise.models.base.arguments import check_choice, check_flag, check_integer, check_lags, check_number
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.records import Fit
from lagwise.models.markov_chain.fitted import FittedChain
from lagwise.models.markov_chain.summary import describe
from lagwise.models.shared.chains import across_holes, fitted, given, long_run, orders, tables
from lagwise.models.shared.chains.across_holes import StatePairs
from lagwise.models.shared.chains.draws import drawn_chains
from lagwise.models.shared.chains.fitted import Chain
from lagwise.models.shared.chains.orders import MAX_ORDER
from lagwise.models.shared.chains.tables import past_index, state_index
from lagwise.numerics.dependence import ERROR_KINDS
from lagwise.numerics.windows import CountedWindows, count_windows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CODES_PER_BATCH = 1 << 21  # rows times lags that are predicted at once, which bounds the memory
_MOST_TARGETS = 500  # of first passage, unless they are named; each costs a linear system
_LONGEST_HOLE = 1_000  # rows without a state, across which a pair is found even at the edge of a partition


class MarkovChain(SequenceModel):
    """A Markov chain with its own next-state distribution for every past that occurs.

    Tables, the likelihood and the long run use the maximum-likelihood frequencies. Predictions are smoothed
    towards those of shorter pasts. At order 1, pairs of states with holes between them are fitted too, by their
    exact likelihood, if `initial` is "auto" and there are at most 20 states.

    Parameters
    ----------
    order
        A number, `"bic"`, `"aic"` or `"auto"`: BIC's order, or a higher one that predicts clearly better.
    lags
        The lags of the past, such as `[1, 7]`, in place of an order.
    max_order
        The highest order tried. By default, the highest that the criterion could choose.
    initial
        `"condition"` leaves out rows whose past runs out, `"use"` fits them, and `"auto"` conditions where
        that costs few rows.
    errors
        "robust" allows for dependence within a sequence, or a long block of a series. "model" does not.

    Examples
    --------
    >>> import lagwise as lw
    >>> chain = lw.MarkovChain(1).fit(["dry", "dry", "dry", "dry", "wet"] * 20 + ["dry"])
    >>> chain.transition_table().loc["dry"].to_dict()
    {'dry': 0.75, 'wet': 0.25}
    """

    _state: FittedChain

    def __init__(
        self,
        order: int | str = "auto",
        *,
        lags: Any = None,
        max_order: int | None = None,
        initial: str = "auto",
        errors: str = "robust",
    ) -> None:
        self.order = order
        self.lags = lags
        self.max_order = max_order
        self.initial = initial
        self.errors = errors

    @classmethod
    def from_parameters(cls, transitions: Any, states: Any = None, *, lags: Any = None) -> Self:
        """Make a chain with given probabilities.

        Parameters
        ----------
        transitions
            Probabilities or counts, as a matrix with one row per past, an array with one axis per lag (oldest
            first) and a last axis for the next state, nested dicts, a table or list of (from, to, value), or a
            Series or dict by (from, to). A state that has no row is absorbing, and the summary says so.
        states
            The labels. By default they are those that `transitions` names, or else 0, 1 and so on.
        lags
            The lags of the past, if they are not 1 to the order.

        Returns
        -------
        MarkovChain
            A chain that predicts and simulates, without a fit.

        Examples
        --------
        >>> import lagwise as lw
        >>> loans = [("good", "good", 90), ("good", "late", 10), ("late", "good", 3), ("late", "default", 1)]
        >>> lw.MarkovChain.from_parameters(loans).absorbing_
        ['default']
        """
        schema, (chain, rules, notes) = given.given_chain(transitions, states, lags)
        model = cls(len(chain.lags)) if lags is None else cls(lags=chain.lags)
        model._state, model._rules = FittedChain(chain, scores=None, criterion=None), rules
        n_params = len(chain.tree.whole_pasts()) * (chain.tree.n_states - 1)
        return model._adopt(schema, n_params, chain.lags, notes)

    def _given_lags(self) -> list[int]:
        if not (self.order is None or (isinstance(self.order, str) and self.order == "auto")):
            raise LagwiseError(
                f"Give order or lags, not both; got {brief(self.order)} and {brief(self.lags)}."
            )
        lags = check_lags("lags", self.lags, MAX_ORDER)
        check_integer("The number of lags", len(lags), 0, MAX_ORDER)
        return lags

    def _fit(self, data: Coded) -> Fit:
        return self._fit_with_pairs(data, lambda: StatePairs.of(data) if len(data.holes()) else None)

    def _fit_partitions(self, parts: Partitions) -> Fit:
        def pairs() -> StatePairs | None:
            return parts.reduce(StatePairs.of, StatePairs.merged) if parts.totals.n_holes else None

        return self._fit_with_pairs(count_windows(parts, self._lags_to_count()), pairs)

    def _fit_with_pairs(self, data: Coded, count_pairs: Callable[[], StatePairs | None]) -> Fit:
        """Choose the lags and fit. `count_pairs` gives the pairs of states if there are holes, and otherwise None."""
        robust = check_choice("errors", self.errors, ERROR_KINDS) == "robust"
        if self.lags is not None:
            lags, compared, predictive_order = self._given_lags(), None, 0
        else:
            order, compared, predictive_order = orders.settle_order(
                data, self.order, self.max_order, self.initial, robust, self._rules
            )
            lags = list(range(1, order + 1))
        predictive = None
        # If order 0 is reported but a higher one predicts, the first rows are unlike the rest, and are left out.
        starts_apart = predictive_order > 0 and not lags
        if predictive_order > len(lags):
            longer = list(range(1, predictive_order + 1))
            predictive = fitted.fit_chain(data, data.fitting_rows(predictive_order, self.initial), longer)[0]
        fitting = fitted.rows_of_chain(data, lags, self.initial, starts_apart)
        chain, scores = fitted.fit_chain(data, fitting, lags, robust)
        if compared is None:
            shown = orders.with_robust_tests(scores, data, fitting, lags, chain.tree) if robust else scores
            self._state = FittedChain(chain, orders.under_rules(shown, lags, self._rules), None)
        else:
            self._state = FittedChain(chain, compared, str(self.order), predictive)
        # Pairs across holes bear on order 1, and on an order 0 that was chosen over it.
        could_be_first_order = lags == [1] or (not lags and compared is not None and len(compared.loglik) > 1)
        pairs = count_pairs() if could_be_first_order and self.initial == "auto" else None
        if pairs is not None and (result := self._refit_across_holes(data, pairs, robust)) is not None:
            return result
        notes = tables.notes_on_pasts(chain, self._labels, self._rules, starts_apart, predictive_order)
        return Fit(scores.loglik[-1], scores.n_params[-1], scores.n_obs, lags, notes)

    def _refit_across_holes(self, data: Coded, pairs: StatePairs, robust: bool) -> Fit | None:
        """Replace the fit to neighbouring rows by the exact one of order 1, or return None if it should stand.

        If the neighbouring rows chose order 0, the criterion judges the first lag again, on all the pairs.
        """
        state, n_states = self._state, data.n_states[0]
        exact = across_holes.fit_pairs(pairs, self._rules.of(0, n_states))
        if exact is None:
            return None
        if not state.chain.lags:
            # With m states, order 1 has (m - 1)^2 more parameters than order 0.
            gain = 2 * (exact.loglik - across_holes.independent_loglik(pairs))
            if gain <= orders.parameter_penalty(str(self.order), pairs.weights.sum()) * (n_states - 1) ** 2:
                return None
        with_first_rows = not data.fitting_rows(1, self.initial).conditioned
        clustered = robust and not isinstance(data, CountedWindows)
        chain, loglik, n_obs = across_holes.chain_across_holes(data, pairs, exact, with_first_rows, clustered)
        # A higher order that sets starts and holes apart predicts only if it saw most of the transitions.
        predictive = state.predictive
        if predictive is not None and (len(predictive.lags) < 2 or pairs.mostly_span_holes):
            predictive = None
        self._state = state._replace(chain=chain, predictive=predictive)
        furthest = 0 if predictive is None else len(predictive.lags)
        notes = [
            "The transitions across holes were fitted by their exact likelihood, so the table's counts are expected "
            "ones that include the steps not seen. The table of orders rests on neighbouring steps alone.",
            *tables.notes_on_pasts(chain, self._labels, self._rules, starts_apart=False, furthest=furthest),
        ]
        n_pasts = n_states + np.count_nonzero(chain.tree.kinds())  # the start of a sequence is one more past
        return Fit(loglik, float(n_pasts * (n_states - 1)), n_obs, [1], notes, bridges_holes=True)

    def _window(self) -> list[int]:
        """Return the lags that a partition must see before its own rows. With lag 1, they reach back across holes."""
        lags = self._lags_to_count()
        return sorted({*lags, _LONGEST_HOLE}) if 1 in lags else lags

    def _lags_to_count(self) -> list[int]:
        """Return every lag that a fit to partitions may need."""
        if self.lags is not None:
            return self._given_lags()
        if isinstance(self.order, str) and self.max_order is None:
            raise LagwiseError("To fit from partitions, give order or max_order as a number.")
        name = "max_order" if isinstance(self.order, str) else "order"
        return list(range(1, check_integer(name, getattr(self, name), 0, orders.MAX_ORDER) + 1))

    @property
    def _chain(self) -> Chain:
        self._check_fitted()
        return self._state.chain

    @property
    def _predictor(self) -> Chain:
        return self._state.predictive or self._state.chain

    def _memory(self) -> int:
        return max(self._chain.lags + self._predictor.lags, default=0)

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._predictor.probabilities(data, rows, self._predictor.locate(data, rows))

    def _without_smoothing(self) -> dict[str, Any]:
        return {"_state": self._state._replace(chain=self._chain.without_smoothing(), predictive=None)}

    def _drawn_parameters(self, n: int, generator: np.random.Generator) -> Iterator[dict[str, Any]] | None:
        """Return `n` random versions of the fitted attributes, or None for given parameters, which have no error."""
        if not self._result.n_obs:
            return None
        draws = drawn_chains(self._predictor, self._chain, n, generator)
        return ({"_state": self._state._replace(predictive=draw)} for draw in draws)

    def _observed_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        size = _CODES_PER_BATCH // (len(self._predictor.lags) + 1)
        parts = np.split(rows, range(size, len(rows), size))
        probabilities = np.concatenate([self._predictor.observed_probabilities(data, part) for part in parts])
        return probabilities[np.newaxis]  # as (series, rows), with one series

    @property
    def order_(self) -> int:
        """The furthest lag."""
        return max(self._chain.lags, default=0)

    def order_table(self) -> pd.DataFrame:
        """Compare every order up to the highest tried, on the same rows.

        Returns
        -------
        pandas.DataFrame
            One row per order, with its log-likelihood, AIC, BIC, leave-one-out loss, and test against the order
            below. Each lag is tested on the rows that have it.
        """
        self._check_fitted()
        return self._state.order_table()

    def transition_table(self) -> pd.DataFrame:
        """Give the unsmoothed transition probabilities.

        Returns
        -------
        pandas.DataFrame
            One row per past, oldest lag first, and one column per next state.
        """
        pasts, nodes = tables.listed_pasts(self._chain, self._rules)
        index = past_index(pasts, self._chain.lags, self._labels)
        probabilities = tables.frequencies(self._chain, pasts, nodes, self._rules)
        return pd.DataFrame(probabilities, index, state_index(self._labels))

    def transitions(self, level: float = 0.95) -> pd.DataFrame:
        """List the transitions, each with its Wilson interval.

        Robust intervals take the effective number of rows, which is lower where sequences or periods differ.

        Parameters
        ----------
        level
            The coverage of each interval.

        Returns
        -------
        pandas.DataFrame
            One row per past and `next` state, with its `count`, `probability`, `lower` and `upper`. With more than
            18 states, only transitions that occurred are listed.
        """
        level = check_number("level", level, 0, 1, strict=True)
        return tables.transition_list(self._chain, self._labels, self._rules, level if self.n_obs_ else None)

    def _long_run(self, *, mixing: bool) -> long_run.LongRun:
        """Return the long run. With `mixing`, warn if the caller will average several closed classes."""
        # A chain of any order is a first-order chain on the windows of its last states.
        chain, origin = self._chain, "the pasts of the fit"
        on_windows = long_run.window_chain(chain.smoothed, chain.lags, rules=self._rules)
        if self._rules.absorbing and self._first_states is not None and self.order_ <= 1:
            start = self._first_states[on_windows.windows[:, 0]]
            # A share below half of one sequence comes from smoothing alone, and is dropped.
            start = np.where(start >= min(0.5 / self._result.n_sequences, start.max()), start, 0.0)
            on_windows, origin = on_windows._replace(start=start / start.sum()), "the first states of the fit"
        run = long_run.long_run(on_windows, len(self._labels))
        if mixing and len(run.chances) > 1:
            warn(
                f"The chain has {len(run.chances):,} closed classes, so its long run depends on where it starts. "
                f"This result averages them by the chance of ending in each, from {origin}. "
                "stationary(by_class=True) gives each class's distribution.",
                LagwiseWarning,
            )
        return run

    def stationary(self, *, by_class: bool = False) -> Any:
        """Give the long-run share of each state.

        Parameters
        ----------
        by_class
            A chain with several closed classes has one stationary distribution per class. Give each of them, and
            not their average.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The shares by state. With `by_class`, one row per class, and `attrs["chances"]` holds the chances of
            ending in each.
        """
        run = self._long_run(mixing=not check_flag("by_class", by_class))
        states = state_index(self._labels)
        if not by_class:
            return pd.Series(run.chances @ run.shares, states, name="stationary")
        check_memory(8.0 * len(run.chances) * len(states), "The table", "Call stationary() without by_class.")
        frame = pd.DataFrame(run.shares.toarray(), pd.RangeIndex(len(run.chances), name="class"), states)
        frame.attrs["chances"] = run.chances.tolist()
        return frame

    def entropy_rate(self) -> float:
        """Give the long-run entropy of the next state, given the past.

        Returns
        -------
        float
            In nats per step.
        """
        run = self._long_run(mixing=True)
        return float(run.chances @ run.entropy_rates)

    def first_passage_times(self, to: Any = None) -> pd.DataFrame:
        """Give the mean number of steps from each past until each state next occurs.

        Parameters
        ----------
        to
            One or more target states. By default, all.

        Returns
        -------
        pandas.DataFrame
            One row per past, and one column per target. From a state to itself this is the mean return time. It
            is infinite where the target may never come.
        """
        chain, labels = self._chain, self._labels
        targets = np.arange(len(labels))
        if to is not None:
            targets = given.given_codes("to", list(to) if is_collection(to) else [to], labels)
        elif len(labels) > _MOST_TARGETS:
            raise LagwiseError(f"The chain has {len(labels):,} states. Name the targets with to=.")
        on_windows = long_run.window_chain(chain.smoothed, chain.lags, rules=self._rules)
        check_memory(
            24.0 * len(targets) * len(on_windows.windows), "The table", "Name fewer targets with to=."
        )
        times = np.empty((len(on_windows.windows), len(targets)))
        for column, target in enumerate(targets.tolist()):
            times[:, column] = long_run.passage_times(on_windows, target)
        order = np.lexsort(on_windows.windows.T)
        index = past_index(on_windows.windows[order], range(1, on_windows.windows.shape[1] + 1), labels)
        return pd.DataFrame(times[order], index, state_index(labels).take(targets))

    def _describe(self) -> Summary:
        return describe(self._state, self._labels, self._rules)

    def plot(self) -> "Figure":
        """Draw the probabilities after the commonest pasts, beside the comparison of orders if there was one.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.transitions import draw_transitions

        chain, scores, criterion = self._chain, self._state.scores, self._state.criterion
        picture = tables.chain_picture(chain, self._labels, self._rules, scores is not None)
        return draw_transitions(picture, self.order_table() if criterion else None, self.order_)

    def _parameters(self) -> dict[str, Any]:
        return self._state.record()

    def _restore(self, fields: Fields) -> None:
        self._state = FittedChain.read(fields, self._result.lags, len(self._labels))
