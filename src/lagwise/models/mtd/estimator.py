"""The estimator `MTD`: the mixture transition distribution on lags that the user names.

The model is that of Raftery, "A model for high-order Markov chains". This file checks the arguments, and
`shared.mixtures` does the estimation.

With a weight w_j and a transition matrix Q_j for each lag j,

    P(next state is b | past) = sum over j of w_j Q_j[state at lag j, b].

A lag's *oscillation* is the most that a change of its state can move those probabilities. The base class
`MTDEstimator` predicts from `_estimate`, which is a `FittedMTD`, and gives the fitted attributes.
"""

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.display.summary import Summary
from lagwise.display.words import lags_text
from lagwise.models.base.arguments import (
    check_choice,
    check_flag,
    check_integer,
    check_lags,
    check_number,
    make_generator,
)
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.base.records import Fit
from lagwise.models.mtd.summary import describe
from lagwise.models.shared.mixtures.estimation import MTDForm, estimate_mtd
from lagwise.models.shared.mixtures.estimator import MTDEstimator
from lagwise.models.shared.mixtures.fitted import FittedMTD, check_size
from lagwise.models.shared.mixtures.given import given_mtd
from lagwise.models.shared.mixtures.likelihood import EMOptions
from lagwise.models.shared.mixtures.parameters import MAX_MTD_LAGS
from lagwise.models.shared.mixtures.rows import rows_to_fit
from lagwise.numerics.dependence import ERROR_KINDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MTD(MTDEstimator):
    """Raftery's mixture transition distribution: each step picks one lag and moves on from its state.

    Parameters
    ----------
    lags
        An order, which means lags 1 to that order, or a list of lags. `SparseMTD` finds them from the data.
    matrices
        "per-lag" gives each lag a transition matrix of its own; "shared" gives all the same one.
    independent
        Report a component that ignores the past, with the largest weight that the fit allows. This changes
        `weights_` and `matrices_`, but not the probabilities that they describe.
    n_starts, random_state
        Random starts for a shared matrix, besides those taken from the data. Per-lag fits have no local
        maxima and need none.
    tol, max_iter
        EM stops once the log-likelihood per row is within `tol` of its maximum, or after `max_iter` steps.
    initial
        "condition" fits only rows that have every lag, "use" fits all, and "auto" conditions if that is cheap.
    n_jobs
        Threads for the starts. None means every core.
    errors
        "robust" allows for dependence within a sequence, or a long block of a series. "model" does not.

    Examples
    --------
    >>> import lagwise as lw
    >>> truth = lw.MTD.from_parameters(["dry", "wet"], [1, 7], [0.7, 0.3], [[0.9, 0.1], [0.1, 0.9]])
    >>> model = lw.MTD([1, 7], matrices="shared").fit(truth.simulate(20_000, random_state=0))
    >>> model.weights_.round(1).tolist()
    [0.7, 0.3]
    """

    def __init__(
        self,
        lags: Any = 3,
        *,
        matrices: str = "per-lag",
        independent: bool = False,
        n_starts: int = 4,
        tol: float = 1e-9,
        max_iter: int = 10_000,
        initial: str = "auto",
        random_state: Any = 0,
        n_jobs: int | None = None,
        errors: str = "robust",
    ) -> None:
        self.lags = lags
        self.matrices = matrices
        self.independent = independent
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.initial = initial
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.errors = errors

    @classmethod
    def from_parameters(
        cls, states: Any, lags: Any, weights: Any, matrices: Any, independent: Any = None
    ) -> Self:
        """Make a model with given parameters.

        Parameters
        ----------
        states
            The labels.
        lags
            A list of lags in any order, or a number, which means lags 1 to that.
        weights
            The weight of each lag. If they sum to less than 1, the independent component takes the rest.
        matrices
            One (past state, next state) matrix for all lags, or a list of one per lag.
        independent
            The distribution of the independent component, if there is one.

        Returns
        -------
        MTD
            A model that predicts and simulates, without a fit.
        """
        schema, fitted = given_mtd(states, lags, weights, matrices, independent)
        kind = "shared" if fitted.shared else "per-lag"
        model = cls(fitted.lags, matrices=kind, independent=independent is not None)
        model._estimate = fitted
        return model._adopt(schema, fitted.n_params, fitted.lags)

    @property
    def weights_se_(self) -> FloatArray:
        """The standard errors of `weights_`. NaN with a matrix per lag, and for a weight of 0 or 1."""
        return self._fitted_mtd().errors.weights.copy()

    def _fit(self, data: Coded) -> Fit:
        lags = check_lags("lags", self.lags, MAX_MTD_LAGS)
        shared = check_choice("matrices", self.matrices, ("per-lag", "shared")) == "shared"
        independent = check_flag("independent", self.independent)
        form = MTDForm(shared, independent, check_choice("errors", self.errors, ERROR_KINDS) == "robust")
        options = EMOptions(
            check_number("tol", self.tol, 0, 1, strict=True),
            check_integer("max_iter", self.max_iter, 1),
            check_integer("n_starts", self.n_starts, 0, 10_000),
            # The seed of the random starts.
            int(make_generator(self.random_state).integers(2**63)),
            self.n_jobs,
        )
        check_size("MTD", data.n_states[0], len(lags))
        rows = rows_to_fit(data, lags, max(lags, default=0), self.initial)
        self._estimate, loglik, notes = estimate_mtd(data, rows, lags, form, options, self._labels)
        # `np.diff(data.offsets)` holds the lengths of the sequences.
        if beyond := [lag for lag in lags if lag >= np.diff(data.offsets).max()]:
            notes.insert(
                0, f"No sequence is long enough to tell anything of these lags: {lags_text(beyond)}."
            )
        return Fit(loglik, self._estimate.n_params, data.weights_of(rows).sum(), lags, notes)

    def _window(self) -> list[int]:
        return check_lags("lags", self.lags, MAX_MTD_LAGS)

    def _parameters(self) -> dict[str, Any]:
        return to_record(self._estimate)

    def _restore(self, fields: Fields) -> None:
        self._estimate = FittedMTD.read(fields, self.lags_, len(self._labels))

    def _describe(self) -> Summary:
        return describe(self._estimate, self._labels, bool(self._result.n_obs), self._rules)

    def plot(self) -> "Figure":
        """Draw the oscillation of each lag, and what the states at the strongest lags do to the next one.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.lag_influence import LagEffects, draw_effects

        effects = self._fitted_mtd().reported.effects
        return draw_effects(
            LagEffects(self._labels, self.lags_, self.oscillation_, self.oscillation_se_, effects)
        )
