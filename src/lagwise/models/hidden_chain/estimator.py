"""`HiddenMarkovChain`: labels that depend on a Markov chain which is not seen.

The models are those of Zucchini, MacDonald and Langrock, "Hidden Markov Models for Time Series", with Berchtold's
"The Double Chain Markov Model" for regimes. `fitting` estimates one, `filtering` applies it to data, and `summary`
puts it into words. This file checks the arguments and joins those to the base estimator.

A prediction depends on the whole past, through the *filter*: the probability of each recent history of hidden states
(and of each way to fill recent holes) given the rows so far. The filter is this family's running summary.

`self._fitted.parameters` holds the tables of the first hidden state, the hidden transitions and the emissions. Its
`features` are the places, among the covariates' columns, of those that have slopes. `self._rules` are the absorbing
states and forbidden transitions that the base class lays over every prediction.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, spread_rows
from lagwise.data.coding.coded import Coded, features_of
from lagwise.data.coding.labels import label_array
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError
from lagwise.models.base.arguments import check_choice, check_integer, make_generator
from lagwise.models.base.batches import at_observed
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.base.fillings import Fillings
from lagwise.models.base.protocol import FittedModel, fitted_model
from lagwise.models.base.records import Fit
from lagwise.models.hidden_chain import filtering, fitting
from lagwise.models.hidden_chain.fitted import FittedHiddenChain
from lagwise.models.hidden_chain.given import given_hidden_chain
from lagwise.models.hidden_chain.holes import fillings_of
from lagwise.models.hidden_chain.parameters import MOST_HISTORIES, MOST_ORDER
from lagwise.models.hidden_chain.starts import HiddenStructure
from lagwise.models.hidden_chain.summary import HiddenResults
from lagwise.models.hidden_chain.trellis import Spans

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN_ROWS, _DRAWN_SEQUENCES = 300, 25  # about what the width of a figure can show


class _Excerpt(NamedTuple):
    """A few sequences with their decoded paths, side by side, with HOLE between them."""

    labels: IntArray  # (series, rows)
    hidden: IntArray  # (rows,)


def _without_rows_after_holes(data: Coded, order: int) -> Coded:
    """Give no weight to the rows that have a hole among their `order` past labels."""
    rows, lags = np.arange(data.n_rows), range(1, order + 1)
    pasts = np.hstack([data.pasts(rows, lags, series, outside=0) for series in range(len(data.codes))])
    has_no_hole = (pasts != HOLE).all(axis=1)
    return replace(data, repeats=has_no_hole * (1.0 if data.repeats is None else data.repeats))


class HiddenMarkovChain(SequenceModel):
    """Labels that depend on the state of a hidden Markov chain: latent classes, reporting error, or regimes.

    Covariates act on the hidden transitions, and static ones on the first hidden state too. Several series share
    one hidden chain. Holes are summed over exactly.

    Parameters
    ----------
    n_hidden
        The number of hidden states, or "auto" to choose it by BIC. With "states" they are the labels themselves,
        which are then taken as recorded with error.
    order
        How many past labels the next one depends on, given the hidden state. With 1, each regime is a chain.
    hidden_order
        The order of the hidden chain.
    max_hidden
        The most hidden states that "auto" tries.
    n_starts
        The starts of EM for each number of hidden states. The summary says how many reached the best optimum.
    initial
        By default every row is fitted, and counts in `loglik_`. With "condition", a row with a hole among its
        `order` past labels is not fitted, and `loglik_` and `n_obs_` leave out all rows that lack `lags_` steps
        of past, to compare with another family's.
    random_state
        The seed of the starts.

    Examples
    --------
    >>> import lagwise as lw
    >>> truth = lw.HiddenMarkovChain.from_parameters(
    ...     [[0.95, 0.05], [0.1, 0.9]], [[0.9, 0.1], [0.2, 0.8]], ["dry", "wet"]
    ... )
    >>> model = lw.HiddenMarkovChain().fit(truth.simulate(3000, random_state=0))
    >>> model.hidden_states_
    ['mostly dry', 'mostly wet']
    >>> model.decode(["dry", "dry", "wet", "dry", "dry"]).tolist() == ["mostly dry"] * 5
    True
    """

    _uses_covariates = True
    _tests_lookalikes = True  # its summary names them itself, as it has no lags to doubt
    _predicts_first_rows = True  # from its own first hidden state
    _sums_over_holes = True  # so a forecast can take the coming rows as holes
    _links_series = True  # several series share the hidden state of each row
    _fitted: FittedHiddenChain
    _excerpt: _Excerpt | None = None  # of the fitted data, for `plot`; it is not saved

    def __init__(
        self,
        n_hidden: int | str = "auto",
        order: int = 0,
        hidden_order: int = 1,
        *,
        max_hidden: int = 8,
        n_starts: int = 16,
        initial: str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.n_hidden = n_hidden
        self.order = order
        self.hidden_order = hidden_order
        self.max_hidden = max_hidden
        self.n_starts = n_starts
        self.initial = initial
        self.random_state = random_state

    @property
    def _multivariate(self) -> bool:  # type: ignore[override]
        """It takes any number of series, and returns dicts by name only for several."""
        return "_schema" not in vars(self) or len(self._schema.series) > 1

    @classmethod
    def from_parameters(
        cls,
        hidden_transitions: Any,
        emissions: Any,
        states: Any = None,
        first_hidden: Any = None,
        *,
        covariates: Any = None,
        known: Any = None,
    ) -> Self:
        """Make a model from given probabilities. The orders follow from the shapes of the tables.

        Parameters
        ----------
        hidden_transitions
            A row for each hidden state, or for each past of them, oldest first, and a column for each next one. A
            DataFrame's columns name the hidden states.
        emissions
            A row for each hidden state and a column for each label. For regimes, a table of transitions for each
            hidden state; where a sequence has too short a past, its rows are averaged. A dict gives several series.
        states
            The labels, or a dict of them by series. By default a DataFrame's columns, or else 0, 1 and so on.
        first_hidden
            The probabilities of the first hidden state. By default, the stationary ones.
        covariates, known
            Dicts from the names of lagged and of known covariates to their slopes, in the shape of
            `hidden_transitions`. Each is added to the log of a transition's probability, per unit.

        Returns
        -------
        HiddenMarkovChain
        """
        fitted, schema = given_hidden_chain(
            hidden_transitions, emissions, states, first_hidden, covariates, known
        )
        parameters = fitted.parameters
        model = cls(parameters.n_hidden, parameters.order, parameters.hidden_order)
        model._fitted = fitted
        n_params = sum(int(table.n_free().sum()) for table in parameters.tables)
        return model._adopt(schema, n_params, model._lags())

    # Fitting.

    def _structure(self) -> HiddenStructure:
        """Check the arguments. For "auto", return the largest model to try."""
        order = check_integer("order", self.order, 0, MOST_ORDER)
        hidden_order = check_integer("hidden_order", self.hidden_order, 1, MOST_ORDER)
        if not isinstance(self.n_hidden, str):
            return HiddenStructure(
                check_integer("n_hidden", self.n_hidden, 1, MOST_HISTORIES), order, hidden_order
            )
        if check_choice("n_hidden", self.n_hidden, ["auto", "states"]) == "auto":
            most = check_integer("max_hidden", self.max_hidden, 1, MOST_HISTORIES)
            while most**hidden_order > MOST_HISTORIES:
                most -= 1
            return HiddenStructure(most, order, hidden_order)
        if any(alphabet.labels != self._labels for alphabet in self._schema.series):
            raise LagwiseError(
                "With n_hidden='states', every series must have the same labels, as each records the same true "
                "state. Declare them with states=, or give n_hidden a number."
            )
        return HiddenStructure(len(self._labels), order, hidden_order, are_labels=True, rules=self._rules)

    def _lags(self) -> list[int]:
        """Return the lags of the model's own tables. Through the hidden state, all earlier rows matter too."""
        parameters = self._fitted.parameters
        # One hidden state has no memory.
        hidden_order = parameters.hidden_order if parameters.n_hidden > 1 else 0
        return list(range(1, max(parameters.order, hidden_order) + 1))

    def _fit(self, data: Coded) -> Fit:
        structure, n_starts = self._structure(), check_integer("n_starts", self.n_starts, 1, 10_000)
        found = fitting.estimate(
            _without_rows_after_holes(data, structure.order) if self.initial == "condition" else data,
            self._schema,
            structure,
            n_starts,
            make_generator(self.random_state),
            choose=self.n_hidden == "auto",
        )
        self._fitted, notes = found.fitted, found.notes
        self._excerpt, lags = self._excerpt_of(data), self._lags()
        if self.initial != "condition":
            return Fit(found.loglik, found.n_params, found.n_obs, lags, notes, bridges_holes=True)
        # Score only the rows that have a whole past, each given all the rows before it.
        rows = np.flatnonzero(data.fitting_rows(len(lags), "condition").mask)
        weights, logs = data.weights_of(rows), np.log(self._observed_probabilities(data, rows)).sum(axis=0)
        return Fit(
            float(weights @ logs), found.n_params, float(weights.sum()), lags, notes, bridges_holes=True
        )

    # Predicting.

    def _memory(self) -> int:
        return max(self._fitted.parameters.order, 1)  # one step, for lagged covariates and to tell a start

    def _covariates_used(self) -> set[str]:
        columns, codings = features_of(self._schema.covariates), self._schema.covariates
        return {codings[columns[place].covariate].name for place in self._fitted.parameters.features}

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return filtering.predict(self._fitted.parameters, data, rows)

    def _filters(self, summaries: FloatArray) -> FloatArray:
        """View flat running summaries as (rows, ways to fill holes, histories of hidden states)."""
        n_histories = self._fitted.parameters.n_histories
        return summaries.reshape(len(summaries), summaries.shape[1] // n_histories, n_histories)

    def _running_summaries(self, data: Coded, rows: IntArray) -> FloatArray:
        """The summary of a past is its filter, flattened, with room for every way to fill a context of holes."""
        parameters = self._fitted.parameters
        summaries = np.zeros(
            (len(rows), math.prod(data.n_states) ** parameters.order * parameters.n_histories)
        )
        filters = filtering.filters_before(parameters, data, rows)
        self._filters(summaries)[:, : filters.shape[1]] = filters
        return summaries

    def _predict_from_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        return filtering.predict(self._fitted.parameters, data, rows, self._filters(summaries))

    def _predict_in_turn(
        self, data: Coded, rows: IntArray, summaries: FloatArray | None = None
    ) -> FloatArray:
        filters = None if summaries is None else self._filters(summaries)
        return filtering.predict(self._fitted.parameters, data, rows, filters, in_turn=True)

    def _update_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        return filtering.updated(self._fitted.parameters, data, rows, self._filters(summaries)).reshape(
            summaries.shape
        )

    def _fillings(self, data: Coded) -> Fillings | None:
        """The trellis knows nothing of absorbing states and forbidden transitions, so it serves only without them."""
        return None if self._rules else fillings_of(self._fitted.parameters, data)

    def _observed_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        """Each series is taken given those before it, so that the product is the row's joint probability."""
        return at_observed(self._predict_in_turn, data, rows)

    # Results.

    def _results(self) -> HiddenResults:
        self._check_fitted()
        return HiddenResults(self._fitted, self._schema)

    @property
    def n_hidden_(self) -> int:
        """The number of hidden states."""
        return len(self.hidden_states_)

    @property
    def hidden_states_(self) -> list[Any]:
        """The hidden states, named by what they emit and ordered by their mean label; or the true labels."""
        return self._results().names

    @property
    def first_hidden_(self) -> pd.Series:
        """The probabilities of a sequence's first hidden state, at the mean covariates."""
        return self._results().first()

    @property
    def hidden_transitions_(self) -> pd.DataFrame:
        """The probabilities of the next hidden state, from by to, at the mean covariates."""
        return self._results().transitions()

    @property
    def emissions_(self) -> Any:
        """A DataFrame of the labels' probabilities by hidden state, and by past labels; a dict for several series."""
        results = self._results()
        return self._by_series([results.emissions(series) for series in range(len(self._schema.series))])

    def coefficients(self) -> pd.DataFrame:
        """Tabulate the log odds of each hidden move against staying, and how each covariate changes them.

        Returns
        -------
        pandas.DataFrame
            The columns `from`, `to`, `term`, `estimate`, `std_error`, `p_value`, `ratio`, `ratio_lower` and
            `ratio_upper`. A ratio is an odds ratio per unit of the covariate, with its 95% interval. Rows from
            "(start)" are those of the first hidden state, against the first of `hidden_states_`. A move that is
            expected almost never, or with covariates under five times, has no errors.
        """
        return self._results().coefficients()

    def _ended(self, data: Coded) -> BoolArray | None:
        """Mark the rows after an absorbing state, which are certain and so say nothing of the hidden state."""
        return self._rules.ended(data, np.arange(data.n_rows)) if self._rules.can_end else None

    def memberships(self, data: Any, *, covariates: Any = None) -> pd.DataFrame:
        """Give the probability of each hidden state in each row, given the row's whole sequence.

        Parameters
        ----------
        data, covariates
            As in `predict_proba`, but in memory.

        Returns
        -------
        pandas.DataFrame
            A row for each of the user's rows, in their order, and a column for each hidden state.
        """
        coded, rows = fitted_model(self).encode(data, covariates)
        probabilities = filtering.memberships(self._fitted.parameters, coded, self._ended(coded))[rows]
        return pd.DataFrame(probabilities, columns=self.first_hidden_.index)

    def decode(self, data: Any, *, covariates: Any = None) -> Any:
        """Give the likeliest path of hidden states through each sequence (Viterbi's algorithm).

        Parameters
        ----------
        data, covariates
            As in `predict_proba`, but in memory.

        Returns
        -------
        numpy.ndarray
            One of `hidden_states_` for each of the user's rows. With `order` above 0 and holes, it is the path
            that is likeliest together with the missing labels.
        """
        coded, rows = fitted_model(self).encode(data, covariates)
        path = filtering.decode(self._fitted.parameters, coded, self._ended(coded))
        return label_array(tuple(self.hidden_states_))[path[rows]]

    def _describe(self) -> Summary:
        return self._results().summary()

    def _excerpt_of(self, data: Coded) -> _Excerpt:
        """Decode the opening rows of a few sequences, spread over the data."""
        lengths = np.diff(data.offsets)
        is_counted = lengths > 0 if data.weights is None else (lengths > 0) & (data.weights > 0)
        counted = np.flatnonzero(is_counted)
        n_that_fit = _DRAWN_ROWS // (lengths[counted].mean() + 1)  # each is followed by a gap
        shown = counted[spread_rows(len(counted), int(np.clip(n_that_fit, 1, _DRAWN_SEQUENCES)))]
        spans = Spans(data.offsets[shown], data.offsets[shown] + np.minimum(lengths[shown], _DRAWN_ROWS))
        path = filtering.decode(self._fitted.parameters, data, self._ended(data), spans)
        gaps = np.cumsum(spans.stops - spans.starts)[:-1]
        labels = data.codes[:, spans.rows()].astype(np.int64)
        return _Excerpt(np.insert(labels, gaps, HOLE, axis=1), np.insert(path, gaps, HOLE))

    def plot(self, data: Any = None, *, covariates: Any = None) -> "Figure":
        """Draw the hidden transitions, what each hidden state emits, and the decoded path under some of the data.

        Parameters
        ----------
        data, covariates
            As in `predict_proba`. By default, some of the rows fitted. A saved model keeps no rows, so it draws
            a path only if it is given data.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.hidden_chain import hidden_chain_figure

        transitions, excerpt = self.hidden_transitions_, self._excerpt
        if data is not None:
            excerpt = self._excerpt_of(FittedModel(self).encode(data, covariates)[0])
        series = {one.name: one.labels for one in self._schema.series}
        return hidden_chain_figure(
            transitions, series, self._fitted.label_shares, excerpt, self._regime_tables()
        )

    def _regime_tables(self) -> pd.DataFrame | None:
        """Return the first series' emissions if they depend on past labels."""
        return self._results().emissions(0) if self._fitted.parameters.order else None

    def _parameters(self) -> dict[str, Any]:
        return to_record(self._fitted)

    def _restore(self, fields: Fields) -> None:
        self._fitted = FittedHiddenChain.read(fields, self._schema)
