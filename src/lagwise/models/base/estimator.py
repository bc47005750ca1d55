"""`SequenceModel`, the base class of every estimator. It adds forecasts and simulation to the classes in `layers`.

Both methods check their arguments and build an `Origin`, which holds the coded histories and what is known of the
coming rows. `forecasting` and `simulation` then work on codes, and `FittedModel` turns the results back into labels.
"""

from collections.abc import Sized
from dataclasses import replace
from functools import partial
from typing import Any

from lagwise.data.limits import MAX_FORECAST_STEPS, check_memory
from lagwise.data.tables.contents import Contents
from lagwise.errors import LagwiseError
from lagwise.models.base import forecasting, simulation
from lagwise.models.base.arguments import check_flag, check_integer, make_generator
from lagwise.models.base.layers.predicting import Predicting
from lagwise.models.base.layers.results import NotFittedError
from lagwise.models.base.paths.frames import forecast_frames
from lagwise.models.base.paths.future import scenarios_of, starting_at
from lagwise.models.base.paths.walk import Origin
from lagwise.models.base.protocol import FittedModel, fitted_model

__all__ = ["NotFittedError", "SequenceModel", "UnavailableError"]

_FEWEST_PATHS = 100  # with fewer, even the standard error of a forecast could not be trusted
_MOST_PATHS = 10_000_000  # which bounds the memory of a forecast


class UnavailableError(LagwiseError, AttributeError):
    """A result was asked for that the chosen method does not give."""


def read_history(model: FittedModel, history: Any, covariates: Any = None) -> Contents | None:
    """Read the user's history. None if it is empty, so that the sequence has yet to start."""
    # A single label has no length. NumPy's arrays of no dimension claim one, and then refuse `len`.
    has_length = isinstance(history, Sized) and getattr(history, "shape", None) != ()
    if history is None or (has_length and not len(history)):
        return None
    return model.read(history, covariates)


class SequenceModel(Predicting):
    """The base of every estimator. A family fills in the hooks of `layers.hooks`, and sees integer codes only."""

    def forecast(
        self,
        history: Any,
        steps: int = 1,
        *,
        future: Any = None,
        covariates: Any = None,
        n_paths: int = forecasting.DEFAULT_PATHS,
        random_state: Any = 0,
        dates: bool = False,
        shares: bool = False,
    ) -> Any:
        """Give the probability of every state at each step after `history`.

        Parameters
        ----------
        history, covariates
            The data so far, as in `predict_proba`, or a single label. A panel gets a forecast per sequence. An
            empty history gives the forecast of a new sequence, from its first state on.
        steps
            How many steps to forecast.
        future
            Covariates of the coming steps, one row each, or a dict of values to hold throughout. Lagged
            covariates need one row fewer than `steps`. A dict of such tables gives a forecast per scenario.
            A table with the history's id column gives each sequence its own rows, and a time column orders them.
            For a model of visits, that column also says when they will be; by default they come at the usual interval.
        n_paths, random_state
            The forecast is exact while at most `n_paths` distinct pasts are possible, and simulated from
            then on. A large panel gets fewer paths per sequence. A model that reads the whole past, such as
            `AdditiveChain`, simulates a tenth as many, which are balanced and so about as accurate.
        dates
            Index by time in place of step. Where all sequences end at one time, `attrs["dates"]` has the times
            as text in any case.
        shares
            For a panel, give the expected share of its sequences in each state, by weight.

        Returns
        -------
        pandas.DataFrame
            A column per state, indexed by step, and also by scenario and sequence where there are several. Its
            `attrs` say whether it is `exact`, and bound the `standard_error` of the simulation. A
            multivariate model gives a dict of frames by series.

        Examples
        --------
        >>> import lagwise as lw
        >>> model = lw.MarkovChain.from_parameters([[0.9, 0.1], [0.4, 0.6]], ["dry", "wet"])
        >>> model.forecast(["dry", "wet"], 2)["wet"].round(2).tolist()
        [0.6, 0.4]
        """
        model = fitted_model(self)
        steps = check_integer("steps", steps, 1, MAX_FORECAST_STEPS)
        n_paths = check_integer("n_paths", n_paths, _FEWEST_PATHS, _MOST_PATHS)
        dates, shares = check_flag("dates", dates), check_flag("shares", shares)
        method = partial(
            forecasting.forecast, steps=steps, n_paths=n_paths, generator=make_generator(random_state)
        )
        contents, scenarios = read_history(model, history, covariates), scenarios_of(future)
        if scenarios is None:  # a single future, which has no name
            names, futures = [], [future]
        else:
            names, futures = list(scenarios), list(scenarios.values())
        origins = [Origin.of(model, contents, one, steps) for one in futures]
        frames = forecast_frames(method, origins, names, contents, steps, dates=dates, shares=shares)
        return model.by_series(frames)

    def simulate(
        self,
        n: int,
        *,
        covariates: Any = None,
        random_state: Any = None,
        history: Any = None,
        n_sequences: int | None = None,
        start: Any = None,
    ) -> Any:
        """Draw states from the model. An absorbing state repeats to the end.

        Parameters
        ----------
        n
            How many steps to draw.
        covariates
            Those of the steps drawn, in any form that `future` takes in `forecast`, but for scenarios.
        random_state
            A seed or a NumPy generator. With None, every call differs.
        history
            A sequence to continue, or a panel of them.
        n_sequences
            How many independent sequences to draw.
        start
            The date or time of the first step, for a model with seasons that has no history to continue.

        Returns
        -------
        numpy.ndarray
            `n` labels; or (sequences, n) with `n_sequences` or a panel as `history`. A multivariate model gives
            a dict of them by series.

        Examples
        --------
        >>> import lagwise as lw
        >>> model = lw.MarkovChain.from_parameters([[0, 1], [1, 0]], ["day", "night"])
        >>> model.simulate(3, history=["day"]).tolist()
        ['night', 'day', 'night']
        """
        model = fitted_model(self)
        n, generator = check_integer("n", n, 0), make_generator(random_state)
        copies = 1 if n_sequences is None else check_integer("n_sequences", n_sequences, 1)
        origin = Origin.of(
            model, read_history(model, history), future=covariates, steps=n, keyword="covariates"
        )
        if start is not None:
            if origin.history is not None or origin.future.times is not None:
                raise LagwiseError(
                    "The times follow from the history or the planned visits, so leave out start=."
                )
            origin = replace(origin, future=starting_at(model, origin.future, start))
        if origin.n_sequences > 1:
            if n_sequences not in (None, origin.n_sequences):
                raise LagwiseError(f"history has {origin.n_sequences:,} sequences, so leave out n_sequences.")
            copies = 1
        n_rows = copies * origin.n_sequences * (n + model.memory)
        # A rough allowance for the codes, uniform numbers and labels of a row, and for copies of its covariates.
        bytes_per_row = 40.0 * len(model.schema.series) + 24 * len(model.schema.covariates)
        check_memory(n_rows * bytes_per_row, "The simulation", "Lower n.")
        codes = simulation.simulate(origin, n, copies, generator)
        if n_sequences is None and origin.n_sequences == 1:
            codes = codes[:, 0]  # from (series, sequences, n) to (series, n)
        return model.decode(codes)
