"""`TensorMarkovChain`, after Sarkar and Dunson, "Bayesian Nonparametric Modeling of Higher Order Markov Chains".

This file checks the arguments, and passes them to `fitting`. It then answers questions from the `TensorPosterior`,
whose `trace` records which predictors (the lags, and then the covariates) mattered at each MCMC draw, and whose
`draws` give the predictions. `draws.used` lists the predictors that any draw reads.

The base class lays two things over those predictions. Its rules are the absorbing states and forbidden transitions,
and `rules.binds` marks the rows that they affect. In a panel, it also has a separate model of first states.
`FittedModel` is the view of a model that offers both.

`check_memory(bytes, what, remedy)` refuses a job that is too large. The factors in its sizes are rough allowances
for a few working copies, at 8 bytes a number.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_DEPTH, check_memory
from lagwise.data.tables.columns import is_collection
from lagwise.display.summary import Summary
from lagwise.errors import ConvergenceWarning, LagwiseError, warn
from lagwise.models.base.arguments import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    make_generator,
)
from lagwise.models.base.batches import at_observed
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.protocol import FittedModel, fitted_model
from lagwise.models.base.records import Fit
from lagwise.models.tensor import summary
from lagwise.models.tensor.fitted import CLUSTERINGS, TensorPosterior
from lagwise.models.tensor.fitting import SamplerSettings, fit_posterior
from lagwise.models.tensor.full_order import MOST_FULL_ORDER
from lagwise.models.tensor.given import given_posterior
from lagwise.models.tensor.hypotheses import BayesFactor
from lagwise.models.tensor.occupied_cells import TensorRows
from lagwise.models.tensor.predictors import MAX_TENSOR_STATES, Predictors
from lagwise.models.tensor.prior import TensorPrior, class_costs, log_size_prior
from lagwise.models.tensor.sampling.diagnostics import FEWEST_DRAWS
from lagwise.models.tensor.sampling.run_chains import MOST_DRAWS, RunLength
from lagwise.models.tensor.saved_draws import N_SAMPLES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ITERATIONS = 10**9
_RULED_ROWS = 500  # rows under a rule whose draws are held in memory at once


def _unless_auto(check: Callable[..., Any], name: str, value: Any, *bounds: float) -> Any:
    """The checked value of an argument, or None if it is "auto"."""
    if value is None or (isinstance(value, str) and value == "auto"):
        return None
    return check(f"{name}, unless 'auto',", value, *bounds)


def _check_states(n_states: int) -> None:
    """Refuse more states than the samplers' tables can hold."""
    if n_states > MAX_TENSOR_STATES:
        raise LagwiseError(
            f"TensorMarkovChain takes at most {MAX_TENSOR_STATES} states; got {n_states:,}. Pool rare ones "
            "with keep=, or use MarkovChain or ContextTree."
        )


class TensorMarkovChain(SequenceModel):
    """A Bayesian higher-order chain that finds which lags matter, with their interactions.

    Each lag's states are clustered into classes, and a lag with one class drops out. Each combination of classes
    has its own distribution of the next state. Covariates enter as lags do.

    Parameters
    ----------
    max_lag
        The furthest lag that may matter.
    clustering
        "soft" is the paper's model: a state belongs to each class with some probability, and combinations share
        distributions through a Dirichlet process. "hard" puts each state in one class, and samples much faster.
    iterations
        Sweeps per chain, with the burn-in. "auto" doubles the run until every inclusion probability has a Monte
        Carlo error below 0.015 (soft: 0.02), within a fixed amount of work.
    burn_in, thin
        "auto" drops the first fifth, and keeps at most 2,000 draws of each chain.
    chains
        How many chains to run, from different starts.
    phi
        The prior odds of another class at lag j are exp(-phi j). "auto" is 1/2 up to lag 10, and gentler beyond.
    alpha, gamma
        The Dirichlet parameters of a distribution of the next state, and of a state's class probabilities.
        "auto" is 1 / states. `gamma` may be a list with one number for each lag.
    full_order
        Allow only chains in which a lag matters if an older one does.
    concentration
        Of the Dirichlet process: the paper's alpha_0. It and `gamma` apply to soft clustering only.
    covariate_bins
        A numeric covariate is cut into this many groups of equal size.
    initial
        Whether rows with a short or holed past help predictions: "condition", "use" or "auto". What matters is
        judged on rows in which the likely predictors are seen.
    random_state, n_jobs
        The seed, and how many chains run at once. A seed gives one result at any `n_jobs`.

    Examples
    --------
    >>> import lagwise as lw
    >>> core = [[0.9, 0.1], [0.2, 0.8]]
    >>> y = lw.TensorMarkovChain.from_parameters(["a", "b"], [3], core).simulate(500, random_state=0)
    >>> model = lw.TensorMarkovChain(max_lag=5, random_state=0).fit(y)
    >>> model.lags_
    [3]
    >>> model.bayes_factor(order=3) > 10
    True
    """

    _uses_covariates = True
    _posterior: TensorPosterior

    def __init__(
        self,
        max_lag: int = 10,
        *,
        clustering: str = "hard",
        iterations: int | str = "auto",
        burn_in: int | str = "auto",
        thin: int | str = "auto",
        chains: int = 4,
        phi: float | str = "auto",
        alpha: float | str = "auto",
        gamma: float | str | Sequence[float] = "auto",
        concentration: float = 1.0,
        covariate_bins: int = 4,
        full_order: bool = False,
        initial: str = "auto",
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.max_lag = max_lag
        self.clustering = clustering
        self.iterations = iterations
        self.burn_in = burn_in
        self.thin = thin
        self.chains = chains
        self.phi = phi
        self.alpha = alpha
        self.gamma = gamma
        self.concentration = concentration
        self.covariate_bins = covariate_bins
        self.full_order = full_order
        self.initial = initial
        self.random_state = random_state
        self.n_jobs = n_jobs

    @classmethod
    def from_parameters(cls, states: Any, lags: Any, core: Any, memberships: Any = None) -> Self:
        """A model with a given tensor of transition probabilities.

        Parameters
        ----------
        states
            The labels of the states.
        lags
            The lags that matter.
        core
            The probabilities of the next state, on the last axis, after one axis for each of `lags` in turn. Counts
            and rounded probabilities are rescaled, and a labelled table is put in the order of `states`.
        memberships
            Without these, the states index the leading axes of `core`. With them, classes do:
            `memberships[i][state, class]` is the probability of each class at `lags[i]`.

        Returns
        -------
        TensorMarkovChain
            A model that predicts and simulates, but has no posterior draws.
        """
        schema = Schema.declare(states)
        _check_states(schema.n_states[0])
        posterior, n_params = given_posterior(schema.series[0].labels, lags, core, memberships)
        model = cls(posterior.predictors.max_lag, clustering="hard" if memberships is None else "soft")
        model._posterior = posterior
        return model._adopt(schema, n_params, posterior.lags)

    def _run_length(self, n_predictors: int) -> RunLength:
        """The checked settings of the chains."""
        length = RunLength(
            _unless_auto(check_integer, "iterations", self.iterations, 1, _MOST_ITERATIONS),
            _unless_auto(check_integer, "burn_in", self.burn_in, 0, _MOST_ITERATIONS),
            _unless_auto(check_integer, "thin", self.thin, 1, _MOST_ITERATIONS // 10),
            check_integer("chains", self.chains, 1, 256),
        )
        # An automatic run doubles its length as needed, and this is its schedule before any doubling.
        iterations, burn_in, thin = length.schedule(0)
        draws = iterations // thin - burn_in // thin
        if draws < FEWEST_DRAWS:
            raise LagwiseError(
                f"iterations={iterations}, burn_in={burn_in} and thin={thin} leave fewer than {FEWEST_DRAWS} draws. "
                "Raise iterations, which counts the burn-in too."
            )
        n_bytes = length.chains * max(draws, MOST_DRAWS) * (4.0 * n_predictors + 100)
        check_memory(n_bytes, "The draws", "Raise thin, or lower iterations or chains.")
        return length

    def _prior(self, rows: TensorRows, max_lag: int) -> TensorPrior:
        """The prior that the arguments give, for predictors with the levels of these rows.

        The prior of a predictor's number of classes k is proportional to exp(-cost * k), with costs that follow from
        `phi`. The bounds in each check are the lowest and the highest value allowed.
        """
        phi = _unless_auto(check_number, "phi", self.phi, 0, 10)
        alpha = _unless_auto(check_number, "alpha", self.alpha, 1e-3, 1e3)
        gamma = 1 / rows.n_levels
        if is_collection(self.gamma):
            given: Any = self.gamma
            if len(given) != max_lag:
                raise LagwiseError(
                    f"gamma must have one number for each of the {max_lag:,} lags; got {len(given):,}."
                )
            gamma[:max_lag] = [check_number("Each of gamma", one, 1e-3, 1e3) for one in given]
        elif common := _unless_auto(check_number, "gamma", self.gamma, 1e-3, 1e3):
            gamma[:] = common
        return TensorPrior(
            log_size_prior(class_costs(max_lag, len(rows.n_levels) - max_lag, phi), rows.n_levels),
            alpha or 1 / rows.n_states,
            gamma,
            check_number("concentration", self.concentration, 1e-2, 100),
        )

    def _fit(self, data: Coded) -> Fit:
        """Sample the posterior. The log-likelihood that is returned is that of the posterior mean probabilities."""
        max_lag = check_integer("max_lag", self.max_lag, 1, MAX_DEPTH)
        if full_order := check_flag("full_order", self.full_order):
            check_integer("With full_order=True, max_lag", max_lag, 1, MOST_FULL_ORDER)
        soft = check_choice("clustering", self.clustering, CLUSTERINGS) == "soft"
        bins = check_integer("covariate_bins", self.covariate_bins, 2, 100)
        length, generator = self._run_length(max_lag + len(data.codings)), make_generator(self.random_state)
        _check_states(data.n_states[0])
        fitted = np.flatnonzero(data.fitting_rows(max_lag, self.initial).mask)
        # A panel's first rows have a model of their own. Left in, they would teach that a hole means a start.
        first_rows = fitted[data.steps_before(fitted) == 0]
        if self._first_states is None or len(first_rows) == len(fitted):
            first_rows = first_rows[:0]  # none is set aside, as they have no such model or are the only rows
        fitted = np.setdiff1d(fitted, first_rows, assume_unique=True)
        predictors = Predictors.learn(data, fitted, max_lag, bins)
        settings = SamplerSettings(
            soft, full_order, partial(self._prior, max_lag=max_lag), length, generator, self.n_jobs
        )
        posterior, rows, notes = fit_posterior(predictors, data, fitted, settings)
        self._posterior = posterior
        if soft and (rows.weights % 1).any():
            notes.append(
                "Soft clustering needs whole rows, so fractional weights were rounded, keeping their total."
            )
        if disagreement := posterior.trace.disagreement(predictors.names):
            remedy = ", or pass clustering='hard'" if soft else ", or lower max_lag"
            notes.append(f"{disagreement} Try iterations={10 * posterior.trace.schedule.iterations}{remedy}.")
            warn(notes[-1], ConvergenceWarning)
        loglik, n_params = posterior.log_likelihood(rows), posterior.draws.n_params()
        first_weights = data.weights_of(first_rows)
        # Add the first rows that were set aside. `at_observed` picks the probability of the state that occurred.
        if len(first_rows) and self._first_states is not None:
            loglik += float(
                first_weights
                @ np.log(at_observed(FittedModel(self).first_row_probabilities, data, first_rows)[0])
            )
            n_params += data.n_states[0] - 1
        return Fit(loglik, n_params, rows.weights.sum() + first_weights.sum(), posterior.lags, notes)

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._posterior.probabilities(data, rows)

    def _memory(self) -> int:
        return self._posterior.predictors.reach(self._posterior.draws.used)

    def _covariates_used(self) -> set[str]:
        predictors = self._posterior.predictors
        # Among the covariates; negative for a lag.
        positions = self._posterior.draws.used - predictors.max_lag
        return {predictors.codings[j].name for j in positions if j >= 0}

    def _covariates_named(self) -> set[str]:
        """The covariates that the summary reports as mattering: those more likely included than not."""
        return {name for name, chance in self.covariate_inclusion_.items() if chance > 0.5}

    def _describe(self) -> Summary:
        return summary.describe(self._posterior)

    def _parameters(self) -> dict[str, Any]:
        return self._posterior.record()

    def _restore(self, fields: Fields) -> None:
        self._posterior = TensorPosterior.read(fields, self._schema)

    def _fitted(self) -> TensorPosterior:
        self._check_fitted()
        return self._posterior

    def _sampled(self) -> TensorPosterior:
        """The posterior, for the methods that make no sense with given parameters."""
        if not self._fitted().is_sampled:
            raise LagwiseError(
                "This model has given parameters, so it has no posterior draws. Call fit first."
            )
        return self._posterior

    @property
    def inclusion_(self) -> FloatArray:
        """The posterior probability that each lag matters, lag 1 first."""
        return self._fitted().inclusion[: self._posterior.predictors.max_lag]

    @property
    def covariate_inclusion_(self) -> dict[str, float]:
        """The posterior probability that each covariate matters."""
        inclusion, predictors = self._fitted().inclusion.tolist(), self._posterior.predictors
        return dict(list(zip(predictors.names, inclusion, strict=True))[predictors.max_lag :])

    @property
    def order_probabilities_(self) -> FloatArray:
        """Entry d is the posterior probability that the furthest lag to matter is d. Entry 0 is that none does."""
        return self._fitted().distribution_of(self._posterior.trace.order)

    @property
    def n_lags_probabilities_(self) -> FloatArray:
        """Entry d is the posterior probability that exactly d lags matter."""
        return self._fitted().distribution_of(self._posterior.trace.n_lags)

    @property
    def diagnostics_(self) -> pd.DataFrame:
        """The mean, Monte Carlo error, effective sample size and split R-hat of each quantity watched."""
        return summary.diagnostics_table(self._sampled())

    @property
    def converged_(self) -> bool:
        """False if the fit warned that its chains disagree."""
        return not self._fitted().trace.disagreement(self._posterior.predictors.names)

    def bayes_factor(self, hypothesis: Any = None, *, against: Any = None, **conditions: Any) -> BayesFactor:
        """The Bayes factor for a hypothesis about what matters, against another or else its complement.

        Parameters
        ----------
        hypothesis, against
            A lag or a covariate's name (it matters), a list of lags (exactly these matter), a dict of
            conditions, or a function that takes the set of lags and names that matter and returns True or False.
        **conditions
            In place of `hypothesis`: any of `include`, `exclude`, `lags`, `order` and `n_lags`. All must hold.

        Returns
        -------
        BayesFactor
            A float with the attributes `posterior`, `prior`, `log_error` and `bound`. If the chains never visited
            one side, it is a 95% bound, and `bound` is "lower" or "upper".
        """
        posterior = self._sampled()
        if (hypothesis is None) == (not conditions):
            raise LagwiseError(
                "Give either a hypothesis or conditions, as in bayes_factor(4) or bayes_factor(order=2)."
            )
        return posterior.hypotheses.bayes_factor(conditions or hypothesis, against)

    def predict_interval(
        self, data: Any, level: float = 0.9, *, covariates: Any = None
    ) -> tuple[FloatArray, FloatArray]:
        """An equal-tailed credible interval for each entry of `predict_proba`.

        Parameters
        ----------
        data, covariates
            As for `predict_proba`.
        level
            The posterior probability that each interval holds.

        Returns
        -------
        lower, upper
            Two arrays of (rows, states).
        """
        level = check_number("level", level, 0, 1, strict=True)
        model, tails = fitted_model(self), [0.5 - level / 2, 0.5 + level / 2]
        coded, rows = model.encode(data, covariates)
        check_memory(48.0 * len(rows) * coded.n_states[0], "predict_interval", "Pass fewer rows.")
        ends = self._posterior.quantiles(coded, rows, tails)
        # A rule rescales each draw, so at the rows that it affects it must come before the quantiles.
        if model.rules and self._posterior.is_sampled:
            ruled = np.flatnonzero(model.rules.binds(coded, rows))
            for start in range(0, len(ruled), _RULED_ROWS):
                part = ruled[start : start + _RULED_ROWS]
                ends[:, part] = np.quantile(self._draws(coded, rows[part]), tails, axis=(0, 1))
        if model.has_first_state_model:
            firsts = coded.steps_before(rows) == 0
            ends[:, firsts] = self._first_state_quantiles(
                model.first_row_probabilities(coded, rows[firsts]), tails
            )
        return ends[0], ends[1]

    def _first_state_quantiles(self, probabilities: FloatArray, tails: list[float]) -> FloatArray:
        """(tails, rows, states): approximate quantiles for the (rows, states) `probabilities` of first states.

        A probability p is given the distribution Beta(m p, m (1 - p)), where m - 1 is the number of sequences for
        each term of the first states' logit, as if those terms shared the panel equally. The floor keeps the second
        parameter positive where p is 1.
        """
        n_terms = max((len(logit.coefficients) for logit in self._first_state_logits), default=1)
        shapes = probabilities * (self._result.n_sequences / n_terms + 1)
        rest = np.maximum(shapes.sum(axis=1, keepdims=True) - shapes, 1e-9)
        return betaincinv(shapes, rest, np.array(tails)[:, None, None])

    def _draws(self, data: Coded, rows: IntArray) -> FloatArray:
        """(chains, draws, rows, states), with the first states and the rules laid over each draw."""
        check_memory(16.0 * N_SAMPLES * len(rows) * data.n_states[0], "predict_draws", "Pass fewer rows.")
        model, draws = FittedModel(self), self._sampled().probability_draws(data, rows)
        return np.array([[model.overlaid(draw, data, rows) for draw in chain] for chain in draws])

    def predict_draws(self, data: Any, *, covariates: Any = None) -> FloatArray:
        """The posterior draws of `predict_proba`, in the order in which they were made.

        Parameters
        ----------
        data, covariates
            As for `predict_proba`.

        Returns
        -------
        numpy.ndarray
            (chains, draws, rows, states).
        """
        return self._draws(*fitted_model(self).encode(data, covariates))

    def predict_error(self, data: Any, *, covariates: Any = None) -> FloatArray:
        """The Monte Carlo standard error of each entry of `predict_proba`: how far another seed would move it.

        Parameters
        ----------
        data, covariates
            As for `predict_proba`.

        Returns
        -------
        numpy.ndarray
            (rows, states). It is 0 where a rule or the first states decide the probability.
        """
        posterior, model = self._sampled(), FittedModel(self)
        coded, rows = model.encode(data, covariates)
        check_memory(24.0 * len(rows) * coded.n_states[0], "predict_error", "Pass fewer rows.")
        errors = posterior.monte_carlo_errors(coded, rows)
        probabilities = model.path_probabilities(coded, rows)  # with the rules applied
        if model.has_first_state_model:
            errors[coded.steps_before(rows) == 0] = 0.0
        return np.where((probabilities == 0) | (probabilities == 1), 0.0, errors)

    def plot_trace(self, data: Any, row: int = -1, *, covariates: Any = None) -> "Figure":
        """Plot the draws of one row's probabilities, with running means and quantiles (the paper's Figure S.3).

        Parameters
        ----------
        data, covariates
            As for `predict_proba`.
        row
            The row's position in `data`. Negative positions count from the end.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.tensor import draw_probability_traces

        posterior, (coded, rows) = self._sampled(), fitted_model(self).encode(data, covariates)
        chosen = rows[[check_integer("row", row, -len(rows), len(rows) - 1)]]
        return draw_probability_traces(
            self._draws(coded, chosen)[:, :, 0], posterior.monte_carlo_errors(coded, chosen)[0], self._labels
        )

    def plot(self) -> "Figure":
        """Plot traces, and the posteriors of the lags, the order and the size of the tensor (the paper's Figure 7).

        Returns
        -------
        matplotlib.figure.Figure
        """
        return summary.plot_panels(self._fitted())

    def to_arviz(self) -> Any:
        """Hand the draws of the inclusions, the order and the log-likelihood to ArviZ, which must be installed.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first in ArviZ 0, and the second in ArviZ 1.
        """
        return summary.to_arviz(self._sampled())
