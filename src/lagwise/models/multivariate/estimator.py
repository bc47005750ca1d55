"""`MultivariateMarkovChain`, the public face of the model of several series that drive each other.

This file checks the arguments and passes them to `estimation.fitting`. It then answers questions from the
`FittedSystem`, which has an equation for each series, and an `inference` that computes errors and tests on demand.

Each series has up to three fits. `estimated` uses the rows whose sources are seen, and gives the estimates and
tests. `predicting` uses all rows, and is often the same fit. `uncovered` has no covariates, and predicts the rows
that lack one. A fit holds its `sample` of rows, its `estimate`, and the `equation` that adds shrinkage to that.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import label_array
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import check_memory
from lagwise.display.summary import Summary
from lagwise.errors import ConvergenceWarning, LagwiseError, listing, warn
from lagwise.models.base.arguments import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    make_generator,
)
from lagwise.models.base.estimator import SequenceModel, UnavailableError
from lagwise.models.base.fields import Fields
from lagwise.models.base.layers.hooks import Forecast
from lagwise.models.base.protocol import fitted_model
from lagwise.models.base.records import Fit
from lagwise.models.multivariate import tables
from lagwise.models.multivariate.conditionals import TransitionView, features_used, series_number
from lagwise.models.multivariate.equation_rows import select_rows
from lagwise.models.multivariate.estimation.fitting import (
    MOST_CELLS,
    EquationSettings,
    SeriesFits,
    check_size,
    fit_equations,
)
from lagwise.models.multivariate.fitted import FittedSystem, typical_features
from lagwise.models.multivariate.given import given_system
from lagwise.models.multivariate.inference.on_demand import Inference
from lagwise.models.multivariate.near_copies import near_copies_note
from lagwise.models.multivariate.saving import read_system, system_record
from lagwise.models.multivariate.summary import describe
from lagwise.numerics.dependence import ERROR_KINDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STARTS = 1_000
_MOST_REMARKS = 4  # series that get a note of their own on the rows used


class MultivariateMarkovChain(SequenceModel):
    """Several categorical series, each driven by the past of all and by covariates.

    After Vasconcelos, "Generalized Multivariate Markov Chains". The probabilities of each *target* series are a
    weighted sum of *components*, one for each *source* series and lag. A component is a transition matrix, or with
    covariates a multinomial logit for each state of its source. Results per series come as a dict by name.

    Parameters
    ----------
    order
        How many steps back each source is read.
    link
        "mixture" has weights that are at least 0 and sum to 1. "probit" is Nicolau's MTD-probit, whose
        weights may be negative. It always fits its components first.
    estimator
        "joint" maximises the likelihood in weights and components together. "two-step" fits each component
        alone and then the weights, as the thesis does. "lp" is the linear programme of Ching, Fung and Ng,
        and uses no covariates.
    n_starts
        For "joint" with covariates: how many starts to compare. Without covariates there is one maximum.
    shrinkage
        The share by which predictions move towards the states' frequencies. By default it is chosen from the
        data for "joint", and is one row's worth for the others. It changes no estimate.
    errors
        "robust" errors and tests allow for sequences that differ and for slow movement. "model" takes the
        rows as independent given the last states.
    initial
        "condition" leaves out rows whose past is short or has a hole, and "use" lets them help predictions.
        "auto" conditions if that costs at most a tenth of the rows. They are never evidence of a link.
    random_state
        Seeds the starts after the first four.
    n_jobs
        Threads, which share out the equations. By default, every core.

    Examples
    --------
    >>> import lagwise as lw
    >>> coin, copy = [[0.5, 0.5], [0.5, 0.5]], [[0.9, 0.1], [0.1, 0.9]]
    >>> truth = lw.MultivariateMarkovChain.from_parameters(
    ...     [[1, 0], [1, 0]], {("a", "a"): coin, ("b", "a"): copy}, states={"a": [0, 1], "b": [0, 1]}
    ... )
    >>> model = lw.MultivariateMarkovChain().fit(truth.simulate(2000, random_state=0))
    >>> model.summary().findings[1]
    'b is driven by a.'
    """

    _uses_covariates = True
    _multivariate = True
    _system: FittedSystem

    def __init__(
        self,
        order: int = 1,
        *,
        link: str = "mixture",
        estimator: str = "joint",
        n_starts: int = 6,
        shrinkage: float | None = None,
        errors: str = "robust",
        initial: str = "auto",
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.order = order
        self.link = link
        self.estimator = estimator
        self.n_starts = n_starts
        self.shrinkage = shrinkage
        self.errors = errors
        self.initial = initial
        self.random_state = random_state
        self.n_jobs = n_jobs

    @classmethod
    def from_parameters(
        cls,
        weights: Any,
        components: Mapping[tuple[Any, ...], Any],
        *,
        states: Mapping[str, Sequence[Any]],
        covariates: Sequence[str] = (),
        known: Sequence[str] = (),
        intercepts: Mapping[str, float] | None = None,
    ) -> Self:
        """A model with given parameters.

        Parameters
        ----------
        weights
            (target, source) or (target, source, lag), with the series in the order of `states`.
        components
            A dict from (target, source) or (target, source, lag) to a transition matrix (source states,
            target states). With covariates, to log-odds against the first state instead: (source states,
            target states - 1, 1 + covariates), the intercept first. Those of weight 0 may be left out.
            Counts and rounded probabilities are rescaled, and a labelled table is put in the order of `states`.
        states
            The labels of each series, by name.
        covariates, known
            The names of numeric covariates that are lagged, and then of those known ahead.
        intercepts
            One per series, for the probit link.

        Returns
        -------
        MultivariateMarkovChain
            A model that predicts and simulates, but has no standard errors or tests.
        """
        schema = Schema.declare(
            states, *([one] if isinstance(one, str) else one for one in (covariates, known))
        )
        system, n_params = given_system(schema, weights, components, intercepts)
        model = cls(system.order, link="mixture" if intercepts is None else "probit")
        model._system = system
        return model._adopt(schema, n_params, system.lags)

    def _settings(self) -> EquationSettings:
        """The checked arguments."""
        method = check_choice("estimator", self.estimator, ("joint", "two-step", "lp"))
        if check_choice("link", self.link, ("mixture", "probit")) == "probit":
            if method == "lp":
                raise LagwiseError(
                    "estimator='lp' needs link='mixture'. For link='probit', leave estimator out."
                )
            method = "probit"
        return EquationSettings(
            method,
            check_integer("n_starts", self.n_starts, 1, MOST_STARTS),
            int(make_generator(self.random_state).integers(2**62)),
            None if self.shrinkage is None else check_number("shrinkage", self.shrinkage, 0, 1),
            self.n_jobs,
            check_choice("errors", self.errors, ERROR_KINDS),
        )

    def _remarks(self, fits: list[SeriesFits], method: str) -> list[str]:
        """Notes on the fit. Warns of an equation that did not converge."""
        pairs, notes = list(zip(self._system.names, fits, strict=True)), []
        for name, (estimated, predicting, _) in pairs[:_MOST_REMARKS]:
            kept, total = (one.sample.inputs.weights.sum() for one in (estimated, predicting))
            if not estimated.testable:
                notes.append(
                    f"Few rows of {name} have a whole past, so a source may stand in for a missing one."
                )
            elif kept < total * (1 - 1e-9):  # fewer, by more than rounding
                notes.append(
                    f"For {name}, estimates and tests use the {kept:,.0f} rows in which its sources are seen. "
                    f"Predictions use all {total:,.0f} that have a past."
                )
        if names := [name for name, one in pairs if one.uncovered is not None]:
            notes.append(
                f"For {listing(names)}, rows with a missing covariate move unlike the others. An equation without "
                "covariates predicts them, and the estimates and tests do not cover them."
            )
        if method == "lp" and self._schema.covariates:
            ignored = listing(one.name for one in self._schema.covariates)
            notes.append(f"The linear programme uses no covariates, so it ignores {ignored}.")
        if names := [name for name, one in pairs if one.estimated.estimate.collinear]:
            notes.append(
                f"For {listing(names)}, a covariate is constant or collinear after some state of a source. Its "
                "slope there is not estimated."
            )
        if names := [name for name, one in pairs if not all(fit.estimate.converged for fit in one[:2])]:
            notes.append(
                f"The fit of {listing(names)} had not converged. Try a lower order, or fewer covariates."
            )
            warn(notes[-1], ConvergenceWarning)
        counts = {
            name: starts for name, one in pairs if (starts := one.estimated.estimate.starts) is not None
        }
        if counts:
            name = min(counts, key=lambda name: counts[name].n_best)
            notes.append(f"For {name}, whose starts agreed least: {counts[name].report()}")
        return notes

    def _fit(self, data: Coded) -> Fit:
        order, settings = check_integer("order", self.order, 1, MOST_CELLS), self._settings()
        check_size(data, order, settings)
        selection = select_rows(data, order, self.initial, settings.method != "lp")
        fits, inputs = fit_equations(data, selection, settings), selection.samples[0].inputs
        estimated, predicting = [one.estimated for one in fits], [one.predicting for one in fits]
        self._system = FittedSystem(
            schema=self._schema,
            method=settings.method,
            order=order,
            columns=selection.columns,
            spans=np.array([inputs.design[1:].min(axis=1), inputs.design[1:].max(axis=1)]).T,
            equations=[one.equation for one in estimated],
            inference=Inference(estimated, settings, {}),
            refitted={
                series: one.equation
                for series, one in enumerate(predicting)
                if one.equation is not estimated[series].equation
            },
            uncovered={series: one.uncovered for series, one in enumerate(fits) if one.uncovered is not None},
            typical=typical_features(inputs),
        )
        n_params = sum(one.estimate.n_params for one in predicting)
        # The frequencies of the sequences' first states are parameters too.
        n_params += sum(one.sample.n_states - 1 for one in predicting if one.sample.opening.any())
        notes = (
            selection.notes
            + self._remarks(fits, settings.method)
            + near_copies_note(data, self._system.names)
        )
        loglik = sum(one.equation.loglik for one in predicting)
        return Fit(loglik, int(n_params), selection.n_obs, self._system.lags, notes)

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._system.predict(data, rows)

    def _memory(self) -> int:
        return self._system.order

    def _covariates_used(self) -> set[str]:
        return {self._schema.covariates[one.covariate].name for one in features_used(self._system)}

    def _covariates_named(self) -> set[str]:
        return self._covariates_used()

    def _forecast(self, data: Coded, steps: int, n_paths: int, generator: np.random.Generator) -> Forecast:
        """A mixture's forecast is exact. The probit link, or a rule such as an absorbing state, needs the general
        method.
        """
        if self._system.equations[0].intercept is not None or self._rules:
            return super()._forecast(data, steps, n_paths, generator)
        probabilities = self._system.forecast_mixture(data, steps)
        return Forecast(probabilities, np.zeros(probabilities.shape))

    def _describe(self) -> Summary:
        return describe(self._system, self._result.n_obs)

    def _parameters(self) -> dict[str, Any]:
        return system_record(self._system)

    def _restore(self, fields: Fields) -> None:
        self._system = read_system(fields, self._schema)

    @property
    def _fitted(self) -> FittedSystem:
        self._check_fitted()
        return self._system

    @property
    def weights_(self) -> FloatArray:
        """An array (target, source, lag), with the series in the order of `states_`."""
        return self._fitted.weights

    @property
    def weights_se_(self) -> FloatArray:
        """The standard errors of `weights_`, or NaN where none exists.

        Those of "two-step" and of the probit link are conditional on the first step. Those of "joint" are
        widened to reach another maximum that is nearly as high.
        """
        return np.array([one.weights for one in self._fitted.inference.errors]).reshape(self.weights_.shape)

    @property
    def identified_(self) -> dict[str, bool]:
        """By target: False where the data were found not to identify the weights."""
        return self._by_series([one.identified for one in self._fitted.inference.errors])

    @property
    def influence_(self) -> FloatArray:
        """An array (target, source, lag): the mean total variation by which knowing the source at that lag
        moves the target's probabilities. Unlike the weights, it is always identified.
        """
        return self._fitted.inference.influence[:, :, :-1]

    @property
    def equation_loglik_(self) -> dict[str, float]:
        """The log-likelihood of each target. They sum to `loglik_`."""
        return self._by_series([one.loglik for one in self._fitted.predicting])

    @property
    def intercepts_(self) -> dict[str, float]:
        """The probit intercept of each target; minus infinity where the fit reached that limit."""
        if self._fitted.equations[0].intercept is None:
            raise UnavailableError("A mixture has no intercepts. They belong to link='probit'.")
        return self._by_series([one.intercept for one in self._system.equations])

    def drives(self) -> pd.DataFrame:
        """Test whether each source drives each target, and measure how much.

        The test stays valid although no influence puts the source's weights on their boundary. It rests on the
        joint mixture, which the other estimators and the probit link fit for the purpose.

        Returns
        -------
        pandas.DataFrame
            By target and source: the `influence` of all lags together, and the `statistic`, `df` and `p_value` of the
            test that it is 0. A p-value of NaN means untested. `inflation` is the factor by which dependence between
            rows raises the variance. `caveat` names a season, trend or difference between individuals that both show.
        """
        return tables.drive_table(self._fitted)

    def modes(self) -> pd.DataFrame:
        """The maxima of the likelihood that the search found. Only a joint fit with covariates can have several.

        Returns
        -------
        pandas.DataFrame
            By target and maximum, the fitted one first: the weights, and the `shortfall` in log-likelihood. One
            within 3 makes `identified_` False.
        """
        return tables.mode_table(self._fitted)

    def coefficients(self) -> pd.DataFrame:
        """The logits of the components that have weight, in the user's units.

        Returns
        -------
        pandas.DataFrame
            A row for each target, source, lag, source state, state and term, with its standard error and p-value. Each
            is a log-odds against `baseline`: the first state, unless that hardly ever follows the source's state.
        """
        if not len(self._fitted.columns):
            raise LagwiseError(
                "This model uses no covariates. transition_matrix(component=True) gives its parts."
            )
        return tables.coefficient_table(self._system)

    def transition_matrix(
        self, target: Any = None, source: Any = None, *, lag: int = 1, at: Any = None, component: bool = False
    ) -> pd.DataFrame:
        """The probabilities of the target's states, `lag` steps after each state of a source.

        Parameters
        ----------
        target, source
            By default the first series, and the target itself. A list of sources puts them all in one state.
        lag
            How many steps back the source is read.
        at
            A dict of values of covariates, and of states of other series at this lag. Covariates left out are
            averaged over the rows fitted. Series left out, and other lags, are averaged over their states' frequencies.
        component
            Give the source's own component, and not the whole model.

        Returns
        -------
        pandas.DataFrame
            (source states, target states).
        """
        view = TransitionView.of(self._fitted, target, source, lag, check_flag("component", component))
        index = pd.Index(label_array(view.source_labels), name=view.source_name)
        columns = pd.Index(label_array(view.target_labels), name=self._system.names[view.target])
        matrix = view.matrix(at)
        if view.target in view.sources and view.lag == 1 and not component:
            # Impose the target's absorbing states and forbidden transitions on the matrix, in place.
            self._rules.of(view.target, len(columns)).restrict(matrix, np.arange(len(index)))
        return pd.DataFrame(matrix, index, columns)

    def plot(self) -> "Figure":
        """Plot who drives whom: the links that pass the test, and every influence.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.models.multivariate.figures import drives_figure

        return drives_figure(self._fitted)

    def plot_network(
        self, target: Any = None, source: Any = None, *, lag: int = 1, at: Any = None
    ) -> "Figure":
        """Plot `transition_matrix` as a network.

        Parameters
        ----------
        target, source, lag
            As for `transition_matrix`.
        at
            As there, or a list of such dicts for a panel each. By default the panels are at the least and the
            greatest value of the first covariate.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.models.multivariate.figures import network_figure

        return network_figure(TransitionView.of(self._fitted, target, source, lag), at)

    def plot_against(
        self, covariate: Any = None, target: Any = None, source: Any = None, *, lag: int = 1, at: Any = None
    ) -> "Figure":
        """Plot `transition_matrix` over the fitted range of a covariate.

        Parameters
        ----------
        covariate
            By default, the first.
        target, source, lag, at
            As for `transition_matrix`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.models.multivariate.figures import covariate_figure

        return covariate_figure(TransitionView.of(self._fitted, target, source, lag), covariate, at)

    def plot_over_time(
        self, data: Any, target: Any = None, *, window: int = 5, covariates: Any = None
    ) -> "Figure":
        """Plot the target's probabilities along some data, from the model and from its heaviest components.

        Parameters
        ----------
        data, covariates
            As for `predict_proba`.
        target
            By default, the first series.
        window
            The number of steps in the moving average.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.models.multivariate.figures import time_figure

        number, window = series_number(self._fitted, target), check_integer("window", window, 1)
        coded, rows = fitted_model(self).encode(data, covariates)
        # Bytes for each row: its cells, and a few copies of its probabilities.
        width = 4.0 * self._system.weights[0].size + 48 * coded.n_states[number]
        check_memory(len(rows) * width, "The plot", "Pass fewer rows.")
        return time_figure(self._system, number, coded, rows, window)
