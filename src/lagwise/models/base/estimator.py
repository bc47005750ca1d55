"""The base of every estimator: forecasts, simulation and saving, on top of `layers`."""

from functools import partial
from typing import Any

from lagwise.data.limits import MAX_FORECAST_STEPS, check_memory
from lagwise.errors import LagwiseError
from lagwise.models.base import forecasting, simulation
from lagwise.models.base.arguments import (
    check_flag,
    check_integer,
    make_generator,
)
from lagwise.models.base.layers.fitting import NotFittedError
from lagwise.models.base.layers.predicting import Predicting
from lagwise.models.base.paths.frames import forecast_frames
from lagwise.models.base.paths.future import scenarios_of
from lagwise.models.base.paths.walk import Origin
from lagwise.models.base.protocol import fitted_model

__all__ = ["NotFittedError", "SequenceModel", "UnavailableError"]


class UnavailableError(LagwiseError, AttributeError):
    """A result was asked for that the chosen method does not give."""


class SequenceModel(Predicting):
    """The base of every estimator. A family fills in the hooks, and sees integer codes only."""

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
        """A DataFrame (steps, states): the probabilities of each step after `history`.

        Parameters
        ----------
        history, covariates
            The data so far. A panel gets a forecast per sequence, indexed by sequence and step.
        future
            Covariates of the coming steps, one row each, or a dict of values to hold throughout. Lagged
            covariates need one row fewer than `steps`. A dict of such tables gives a forecast per scenario.
            A table with the history's id column gives each sequence its own rows, and a time column orders them.
        n_paths, random_state
            The forecast is exact while at most `n_paths` distinct pasts are possible, and simulated from
            then on. A large panel gets fewer paths per sequence. The frame's `attrs` hold `exact` and the largest
            `standard_error`.
        dates
            Index by time in place of step. Where all sequences end at one time, `attrs["dates"]` has the times
            as text in any case.
        shares
            For a panel, give the expected share of its sequences in each state, by weight.
        """
        model = fitted_model(self)
        steps = check_integer("steps", steps, 1, MAX_FORECAST_STEPS)
        n_paths = check_integer("n_paths", n_paths, 100, 10_000_000)
        dates, shares = check_flag("dates", dates), check_flag("shares", shares)
        ahead = partial(
            forecasting.forecast, steps=steps, n_paths=n_paths, generator=make_generator(random_state)
        )
        contents, scenarios = model.read(history, covariates), scenarios_of(future)
        origins = [
            Origin.of(model, contents, one, steps) for one in (scenarios.values() if scenarios else [future])
        ]
        names = list(scenarios or ())
        return model.by_series(
            forecast_frames(ahead, origins, names, contents, steps, dates=dates, shares=shares)
        )

    def simulate(
        self,
        n: int,
        *,
        covariates: Any = None,
        random_state: Any = None,
        history: Any = None,
        n_sequences: int | None = None,
    ) -> Any:
        """An array of `n` labels. `covariates` has one row per label; `history` is a sequence to continue.

        With `n_sequences`, or a panel as `history`, it is an array (sequences, n). An absorbing state repeats.
        """
        model = fitted_model(self)
        n, schema, generator = check_integer("n", n, 0), model.schema, make_generator(random_state)
        copies = 1 if n_sequences is None else check_integer("n_sequences", n_sequences, 1)
        origin = Origin.of(
            model, None if history is None else model.read(history), covariates, n, "covariates"
        )
        if origin.n_sequences > 1:
            if n_sequences not in (None, origin.n_sequences):
                raise LagwiseError(f"history has {origin.n_sequences:,} sequences, so leave out n_sequences.")
            copies = 1
        n_rows = copies * origin.n_sequences * (n + model.memory)
        check_memory(
            n_rows * (40.0 * len(schema.series) + 24 * len(schema.covariates)), "The simulation", "Lower n."
        )
        codes = simulation.simulate(origin, n, copies, generator)
        return model.decode(codes[:, 0] if n_sequences is None and origin.n_sequences == 1 else codes)
