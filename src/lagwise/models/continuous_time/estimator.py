"""`ContinuousTimeChain`: the public class."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, features_of
from lagwise.data.coding.schema import Schema
from lagwise.data.tables.contents import Contents
from lagwise.display.summary import Summary
from lagwise.display.words import joined
from lagwise.errors import ConvergenceWarning, LagwiseError, brief, counted, listing, warn
from lagwise.models.base.arguments import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    make_generator,
)
from lagwise.models.base.estimator import SequenceModel, read_history
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.base.fillings import Fillings, sequences_with_holes
from lagwise.models.base.layers.hooks import Endings
from lagwise.models.base.protocol import fitted_model
from lagwise.models.base.records import Fit
from lagwise.models.base.rules.transitions import LEAK, Rules, last_seen
from lagwise.models.continuous_time import tables
from lagwise.models.continuous_time.ahead import Ahead, lengths_of_time
from lagwise.models.continuous_time.arguments import structure_of, with_censored_labels
from lagwise.models.continuous_time.fitted import FittedProcess
from lagwise.models.continuous_time.fitting import ImpossibleRowError, estimate
from lagwise.models.continuous_time.given import given_process
from lagwise.models.continuous_time.intervals import has_invented_time, intervals_of, times_of
from lagwise.models.continuous_time.markov_tests import markov_tests
from lagwise.models.continuous_time.process import NO_EFFECT, Process, Structure
from lagwise.models.continuous_time.records import fillings_of, labels_given_timing
from lagwise.models.continuous_time.summary import Results, time_text
from lagwise.models.shared.inputs.learning import informative_covariates
from lagwise.numerics.dependence import ERROR_KINDS
from lagwise.numerics.draws import normal_draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SMALLEST_PROBABILITY = 1e-300  # near the least that a float can hold, and its logarithm is still finite


class ContinuousTimeChain(SequenceModel):
    """A Markov chain in continuous time, fitted to states that were seen at any times.

    The state moves unseen between visits, at rates that may depend on covariates. The fit maximises the likelihood
    given each sequence's first state, and needs no starting values. See docs/methods/continuous-time.md.

    Parameters
    ----------
    moves : list of pairs, optional
        The moves that can happen in an instant, as (from, to). By default, those seen between visits.
    exact : list or bool, optional
        States whose time of entry is recorded exactly, as a death is. True says that every change is, as in a log
        of changes.
    effects : dict, optional
        For a covariate, the moves that it acts on; by default all. Moves in an inner list share one effect.
    cuts : list, optional
        Times at which all rates change: numbers or dates, as in the data's time column.
    censored : dict, optional
        For a label that is not a state, the states that it may stand for, such as `{99: [1, 2, 3]}`.
    misread : list of pairs, optional
        Each is a true state and a label that it may be recorded as.
    trust_first : bool
        Whether first visits are never misread. Otherwise the distribution of the true first state is estimated.
    errors : {"robust", "model"}
        Standard errors that are clustered by sequence, or those of the observed information.

    Attributes
    ----------
    rates_ : pandas.DataFrame
        From by to, at the mean covariates and before the first cut. Its rows sum to 0. `attrs["unit"]` gives the
        unit, which is per day if the times are dates.

    Examples
    --------
    >>> import lagwise as lw
    >>> visits = {
    ...     "id": [1, 1, 1, 2, 2, 3, 3, 3],
    ...     "year": [0, 1.2, 3.1, 0, 2.5, 0, 0.7, 4.0],
    ...     "state": ["well", "well", "dead", "well", "well", "well", "well", "dead"],
    ... }
    >>> data = lw.Sequences.from_frame(visits, "state", id="id", time="year", gaps="visits")
    >>> model = lw.ContinuousTimeChain(exact=["dead"]).fit(data)
    >>> float(model.rates_.loc["well", "dead"].round(3))  # 2 deaths in 9.6 years
    0.208
    >>> model.forecast(["well"], times=[1, 5])["dead"].round(2).tolist()
    [0.19, 0.65]
    """

    _uses_covariates = True
    _sums_over_holes = True
    _state: FittedProcess
    _knows_timing = False  # True in the copy that `check` predicts with; see `records`

    def __init__(
        self,
        moves: Any = None,
        *,
        exact: Any = None,
        effects: Any = None,
        cuts: Any = None,
        censored: Any = None,
        misread: Any = None,
        trust_first: bool = False,
        errors: str = "robust",
    ) -> None:
        self.moves = moves
        self.exact = exact
        self.effects = effects
        self.cuts = cuts
        self.censored = censored
        self.misread = misread
        self.trust_first = trust_first
        self.errors = errors

    @classmethod
    def from_parameters(cls, rates: Any, states: Any = None) -> Self:
        """Make a model from given rates. Without a history, its sequences start in the first state.

        Parameters
        ----------
        rates
            A square matrix or a DataFrame, from by to, whose diagonal is 0 or minus the sum of its row. Or a dict,
            nested or by (from, to). A state with no row is absorbing.
        states : list, optional
            The labels, in order. By default those that `rates` names, or else 0, 1 and so on.

        Returns
        -------
        ContinuousTimeChain

        Examples
        --------
        >>> import lagwise as lw
        >>> model = lw.ContinuousTimeChain.from_parameters({("well", "ill"): 0.5, ("ill", "dead"): 0.25})
        >>> model.sojourn_times()["mean"].round(1).tolist()
        [2.0, 4.0]
        """
        model = cls()
        schema, model._state = given_process(rates, states)
        model._add_absorbing_states(model._state.process.structure)
        return model._adopt(replace(schema, time_kind="visit"), model._state.process.structure.n_moves, [1])

    # Fitting.

    def _own_schema(self, schema: Schema) -> Schema:
        schema = with_censored_labels(schema, self.censored)
        if schema.time_kind is None:
            return schema
        if self.exact is True:  # in a log of changes, a row's time is not known ahead
            return replace(schema, time_kind="event")
        # Later data with uneven times are then read as visits too, without a warning.
        is_unsaid = schema.time_kind == "event" and schema.reading.get("gaps", "auto") == "auto"
        reading = {**schema.reading, "gaps": "visits"} if is_unsaid else schema.reading
        return replace(schema, reading=reading, time_kind="visit")

    def _fit_contents(self, contents: Contents) -> None:
        if self.moves is not None and contents.absorbing is None:  # the moves say which states absorb
            contents = replace(contents, absorbing=())
        try:
            super()._fit_contents(contents)
        except ImpossibleRowError as error:
            raise LagwiseError(self._impossible_move(contents, error.row)) from None

    def _impossible_move(self, contents: Contents, row: int) -> str:
        """Say which move the model cannot produce, in which sequence and at what time."""
        data, ids = self._schema.encode(contents), contents.timeline.ids
        sequence, alphabet = int(data.sequence_of(np.array([row]))[0]), self._schema.series[0]
        source = alphabet.labels[last_seen(data, np.array([row]))[0]]
        if data.censored is not None and data.y[row] == HOLE:
            target = alphabet.censored[data.censored[row]]
        else:
            target = alphabet.labels[data.y[row]]
        owner = f"sequence {sequence + 1:,}" if ids is None else f"id {brief(ids[sequence])}"
        times, has_dates = times_of(data), data.clock is not None and data.clock.is_dates
        remedy = "Add a move that leads there to moves=, allow for a wrong label with misread=, or correct the data."
        if times[row] == times[row - 1]:
            remedy = (
                "No time has passed since the row before. Keep one row per time, or name the state in exact=."
            )
        return (
            f"In {owner}, the state {brief(source)} is followed by {brief(target)} at time "
            f"{time_text(times[row], has_dates)}, which the allowed moves cannot produce. {remedy}"
        )

    def _add_absorbing_states(self, structure: Structure) -> None:
        """Add to the rules the states that moves lead into and none out of, if they are recorded without error."""
        rules = self._rules.of(0, structure.n_states)
        ends = np.setdiff1d(np.intersect1d(structure.absorbing, structure.targets), structure.misread)
        self._rules = Rules((replace(rules, absorbing=tuple(sorted({*rules.absorbing, *ends.tolist()}))),))

    def _fit(self, data: Coded) -> Fit:
        robust = check_choice("errors", self.errors, ERROR_KINDS) == "robust"
        used = informative_covariates(data, np.flatnonzero(data.fitting_rows(0, "use").mask))
        structure = structure_of(self.get_params(deep=False), data, self._schema, self._rules, used)
        intervals, n_left_out = intervals_of(data, structure)
        if not intervals.lengths.any():
            raise LagwiseError(
                "No sequence has two visits at different times with their states and covariates, so there is "
                "nothing to fit. Check the id and time columns."
            )
        estimates = estimate(data, structure, intervals, robust)
        self._state = FittedProcess.of(estimates, data, intervals)
        if self.moves is not None:
            self._add_absorbing_states(structure)

        notes = []
        if dropped := [coding.name for place, coding in enumerate(data.codings) if place not in used]:
            notes.append(f"Left out, as the other covariates determine them: {listing(dropped)}.")
        if np.isnan(data.values[:, data.y != HOLE]).any():
            notes.append(
                "A missing covariate is taken as its last value in the sequence. Left out, as no value had yet "
                f"been seen: {counted(round(n_left_out, 1), 'transition')}."
            )
        if n_untimed := int(has_invented_time(data).sum()):
            notes.append(
                f"Left out, as the data do not say when the state before began: {counted(n_untimed, 'first move')}."
            )
        if held := Results(self._state, self._schema).held_names():
            notes.append(
                f"The data do not keep these from running off to 0 or infinity, so a weak prior holds them: "
                f"{joined(held)}. Their estimates and intervals mean little. Consider fewer moves= or effects=."
            )
            warn(notes[-1], ConvergenceWarning)
        if not estimates.converged:
            notes.append("The fit stopped before it converged. Allow fewer moves= or effects=.")
            warn(notes[-1], ConvergenceWarning)
        if estimates.starts.n_starts > 1:
            notes.append(estimates.starts.report("Allow fewer moves= or effects=."))
        n_obs = float(intervals.weights[intervals.records != HOLE].sum())
        return Fit(estimates.loglik, structure.n_parameters, n_obs, [1], notes, bridges_holes=True)

    # The hooks of prediction and saving.

    def _memory(self) -> int:
        return 1

    def _covariates_used(self) -> set[str]:
        acting = (self._state.process.structure.effects[1:] != NO_EFFECT).any(axis=1)
        codings = self._schema.covariates
        return {
            codings[one.covariate].name
            for one, acts in zip(features_of(codings), acting, strict=False)
            if acts
        }

    def _running_summaries(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._state.summaries(data, rows)

    def _predict_from_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        """Keep every probability above 0, so that no loss is infinite.

        Where the allowed moves were taken from the data, another move may merely not have been seen. It then gets
        `LEAK`, as an exit from a detected absorbing state does.
        """
        are_parameters_given = np.isnan(self._state.covariance).all()
        floor = LEAK if self.moves is None and not are_parameters_given else _SMALLEST_PROBABILITY
        return np.maximum(self._state.labels(data, rows, summaries), floor)

    def _update_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        return self._state.updated(data, rows, summaries)

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        if self._knows_timing:
            return labels_given_timing(self._state, data, rows)
        return self._predict_from_summaries(data, rows, self._state.summaries(data, rows))

    def _given_timing(self) -> dict[str, Any]:
        return {"_knows_timing": True} if self._state.process.structure.is_exact.any() else {}

    def _markov_tests(self, data: Coded) -> pd.DataFrame:
        return markov_tests(self._state.process.structure, data)

    def _fillings(self, data: Coded) -> Fillings | None:
        """In a log of changes a hole is itself a change, so it is filled from the predictions of the next row."""
        model, structure = fitted_model(self), self._state.process.structure
        if structure.is_log_of_changes:
            return None
        starts = sequences_with_holes(data)[0]
        if model.has_first_state_model and not len(structure.first_states):
            return fillings_of(self._state, data, model.first_row_probabilities(data, starts))
        return fillings_of(self._state, data, np.tile(self._state.first, (len(starts), 1)))

    def _time_unit(self) -> str:
        return self._results().unit

    def _without_smoothing(self) -> dict[str, Any]:
        """Only the first states are smoothed. Where they may be misread, they are estimates and stay."""
        counts = self._first_state_counts
        if counts is None or not counts.any() or len(self._state.process.structure.first_states):
            return {}
        return {"_state": replace(self._state, first=counts / counts.sum())}

    def _endings(self, history: Contents | None, ends: BoolArray, times: Any, future: Any) -> Endings:
        ahead = Ahead.of(fitted_model(self), self._state, history, future)
        index, lengths = pd.Index([]), np.empty(0)
        if times is not None:
            index, lengths = lengths_of_time("times", times, self._state.has_dates)
        return Endings(*ahead.endings(ends), index, ahead.ended_by(lengths, ends))

    def _drawn_parameters(self, n: int, generator: np.random.Generator) -> Iterable[dict[str, Any]] | None:
        """Parameters that only the prior holds stay where they are, since a normal draw of them means nothing."""
        state, is_free = self._state, ~self._state.is_held
        if np.isnan(state.covariance).any():
            return None
        drawn = np.tile(state.process.parameters, (n, 1))
        drawn[:, is_free] += normal_draws(state.covariance[np.ix_(is_free, is_free)], n, generator, state.df)
        return ({"_state": replace(state, process=Process(state.process.structure, one))} for one in drawn)

    def _occupancy(
        self, history: Contents | None, times: Any, future: Any
    ) -> tuple[Any, FloatArray, FloatArray]:
        index, lengths = lengths_of_time("times", times, self._state.has_dates)
        ahead = Ahead.of(fitted_model(self), self._state, history, future)
        by_time = np.array([ahead.time_spent(np.full(len(ahead.times), length)) for length in lengths])
        probabilities, spent = tables.mean_over_panel(by_time.transpose(2, 1, 0, 3), history)
        return index, probabilities, spent

    def _describe(self) -> Summary:
        return self._results().summary()

    def _parameters(self) -> dict[str, Any]:
        return to_record(self._state)

    def _restore(self, fields: Fields) -> None:
        n_censored = len(self._schema.series[0].censored)
        self._state = fields.read(FittedProcess, states=self._schema.n_states[0], censored=n_censored)
        n_features = len(features_of(self._schema.covariates))
        fields.require(
            self._state.process.structure.n_features == n_features, "needs a term for each covariate"
        )

    # Results.

    def _results(self) -> Results:
        self._check_fitted()
        return Results(self._state, self._schema)

    @property
    def rates_(self) -> pd.DataFrame:
        """The matrix Q, from by to, at the mean covariates and before the first cut."""
        return self._results().rates()

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Give each rate and each hazard ratio, with its interval.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row per move and `term`. `ratio` is the hazard ratio per unit of a covariate, or against the first
            level or period, and `estimate` is its logarithm. For the term "baseline", `ratio` is the rate itself
            at the mean covariates.
        """
        return self._results().coefficients(check_number("level", level, 0, 1, strict=True))

    def sojourn_times(self, level: float = 0.95) -> pd.DataFrame:
        """Give the mean length of one stay in each state that can be left, at the rates of `rates_`.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            By state: `mean`, `std_error`, `lower` and `upper`, in the data's unit of time, or in days.
        """
        return self._results().sojourn_times(check_number("level", level, 0, 1, strict=True))

    def misreadings(self, level: float = 0.95) -> pd.DataFrame:
        """Give the probability of each wrong label in `misread`.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            The columns `state`, `recorded_as`, `probability`, `std_error`, `lower` and `upper`.
        """
        return self._results().misreadings(check_number("level", level, 0, 1, strict=True))

    def transition_table(self, time: Any = 1, *, covariates: Any = None) -> pd.DataFrame:
        """Give the probability of each state after a length of time, from each state.

        Parameters
        ----------
        time : number or duration
            With cuts, it counts from the median time of the first visits.
        covariates : dict, optional
            Values to hold throughout. The others are at their means.

        Returns
        -------
        pandas.DataFrame
            From by to.
        """
        model = fitted_model(self)
        lengths = lengths_of_time("time", time, self._state.has_dates)[1]
        if len(lengths) > 1:
            raise LagwiseError(f"time must be one length of time; got {brief(time)}. forecast takes several.")
        n_states = self._state.n_states
        ahead = Ahead.of(model, self._state, None, covariates, "covariates").taken(
            np.zeros(n_states, dtype=np.int64)
        )
        return self._results().by_states(
            replace(ahead, probabilities=np.eye(n_states)).states_at(lengths)[:, 0]
        )

    def forecast(self, history: Any, steps: int = 1, *, times: Any = None, **keywords: Any) -> Any:
        """Give the probability of every state at any times after `history`.

        Parameters
        ----------
        history
            The data so far, or a single label. A panel gets a forecast per sequence.
        steps : int
            Without `times`, the number of coming visits at the usual interval, as in any other model. In a log of
            changes they are the coming rows.
        times : list, optional
            Lengths of time after each sequence's last row: numbers in the data's unit or, with dates, durations
            such as "90D". The forecast is then of the true state, and covariates keep their last values.
        **keywords
            `future`, `covariates` and `shares`, as in any other model. With `times`, `future` holds the values
            that replace the last ones, or a dict of such scenarios.

        Returns
        -------
        pandas.DataFrame
            A column per state, indexed by time, and also by scenario and sequence where there are several.
        """
        if times is None:
            return super().forecast(history, steps, **keywords)
        if unused := sorted(keywords.keys() - {"future", "covariates", "shares"}):
            raise LagwiseError(
                f"A forecast at given times is exact, and takes no {listing(unused)}. Leave that out."
            )
        model, shares = fitted_model(self), check_flag("shares", keywords.get("shares", False))
        contents = read_history(model, history, keywords.get("covariates"))
        return tables.forecast_table(model, self._state, contents, times, keywords.get("future"), shares)

    def simulate(
        self,
        n: int | None = None,
        *,
        times: Any = None,
        until: Any = None,
        covariates: Any = None,
        random_state: Any = None,
        history: Any = None,
        n_sequences: int | None = None,
        start: Any = None,
    ) -> Any:
        """Draw the states at visits, or whole paths. Give one of `n`, `times` and `until`.

        Parameters
        ----------
        n : int, optional
            A number of visits at the usual interval, as in any other model. `start` goes with it.
        times : list, optional
            The times of visits, counted from the history's last row, or else from the start.
        until : number or duration, optional
            The length of time for which to draw every change of the true state.
        covariates, random_state, history, n_sequences, start
            As in any other model. With `times` or `until`, `covariates` holds values for the whole time.

        Returns
        -------
        numpy.ndarray or pandas.DataFrame
            The labels at the visits, with a row per sequence if there are several. With `until`, a log of changes
            with the columns `id`, `time` and `state`, which `exact=True` fits.
        """
        if [n is None, times is None, until is None].count(False) != 1 or (start is not None and n is None):
            raise LagwiseError("Give just one of n (visits), times= and until=. start= goes only with n.")
        if n is not None:
            common = {
                "covariates": covariates,
                "history": history,
                "n_sequences": n_sequences,
                "start": start,
            }
            return super().simulate(n, random_state=random_state, **common)
        model, generator = fitted_model(self), make_generator(random_state)
        copies = None if n_sequences is None else check_integer("n_sequences", n_sequences, 1)
        contents = read_history(model, history)
        ahead = Ahead.of(model, self._state, contents, covariates, "covariates")
        if times is not None:
            lengths = lengths_of_time("times", times, self._state.has_dates)[1]
            return tables.simulated_visits(model, ahead, lengths, copies, generator)
        length = float(lengths_of_time("until", until, self._state.has_dates)[1].max())
        return tables.simulated_paths(model, ahead, contents, length, copies, generator)

    def plot(self) -> "Figure":
        """Draw the observed and the expected share of each state over time.

        A model that was not fitted to a panel shows the probabilities over time from each state instead.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.continuous_time import from_each_state_figure, shares_figure

        results, shares = self._results(), self._state.shares
        if shares is not None:
            return shares_figure(results.labels, *shares, results.unit)
        typical_stay = results.sojourn_times()["mean"].median() if len(results.structure.sources) else 1.0
        times = np.linspace(0, 4 * typical_stay, 41)
        by_time = np.array([self.transition_table(time) for time in times])
        return from_each_state_figure(results.labels, times, by_time, results.unit)
