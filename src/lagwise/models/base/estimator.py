"""The base of every estimator: forecasts, simulation and saving, on top of `layers`."""

import inspect
import os
from functools import partial
from typing import Any, Self

from lagwise.data.coding.coded import Coded
from lagwise.data.limits import MAX_FORECAST_STEPS, check_memory
from lagwise.data.tables.contents import Contents
from lagwise.data.time.cadence import Cadence, history_cadence
from lagwise.data.time.steps import IRREGULAR
from lagwise.errors import LagwiseError, LagwiseWarning, listing, warn
from lagwise.models.base import forecasting, pickling, records, simulation
from lagwise.models.base.arguments import (
    check_flag,
    check_integer,
    make_generator,
)
from lagwise.models.base.documents import FORMAT_VERSION, Live, pack, write_document
from lagwise.models.base.fields import Fields
from lagwise.models.base.layers.fitting import NotFittedError
from lagwise.models.base.layers.predicting import Predicting
from lagwise.models.base.paths.frames import forecast_frames
from lagwise.models.base.paths.future import future_of, scenarios_of
from lagwise.models.base.paths.walk import Origin
from lagwise.models.base.rules import first_states
from lagwise.models.base.rules.transitions import Rules

__all__ = ["NotFittedError", "SequenceModel", "UnavailableError"]


class UnavailableError(LagwiseError, AttributeError):
    """A result was asked for that the chosen method does not give."""


class SequenceModel(Predicting):
    """The base of every estimator. A family fills in the hooks, and sees integer codes only."""

    def _origin(self, history: Contents | None, future: Any, steps: int, keyword: str = "future") -> Origin:
        coming = future_of(self._schema, self._covariates_used(), future, steps, keyword, history)
        if history is None:
            return Origin(self, None, coming)
        coded = self._coded(history)
        return Origin(self, coded, coming, self._cadence_of(coded))

    def _cadence_of(self, history: Coded) -> Cadence | None:
        return history_cadence(history.clock, history.offsets, self._cadence)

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
        self._check_fitted()
        steps = check_integer("steps", steps, 1, MAX_FORECAST_STEPS)
        n_paths = check_integer("n_paths", n_paths, 100, 10_000_000)
        dates, shares = check_flag("dates", dates), check_flag("shares", shares)
        ahead = partial(
            forecasting.forecast, steps=steps, n_paths=n_paths, generator=make_generator(random_state)
        )
        contents, scenarios = self._contents_of(history, covariates), scenarios_of(future)
        origins = [
            self._origin(contents, one, steps) for one in (scenarios.values() if scenarios else [future])
        ]
        names = list(scenarios or ())
        return self._by_series(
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
        self._check_fitted()
        n, schema, generator = check_integer("n", n, 0), self._schema, make_generator(random_state)
        copies = 1 if n_sequences is None else check_integer("n_sequences", n_sequences, 1)
        origin = self._origin(
            None if history is None else self._contents_of(history), covariates, n, "covariates"
        )
        if origin.n_sequences > 1:
            if n_sequences not in (None, origin.n_sequences):
                raise LagwiseError(f"history has {origin.n_sequences:,} sequences, so leave out n_sequences.")
            copies = 1
        n_rows = copies * origin.n_sequences * (n + self._memory())
        check_memory(
            n_rows * (40.0 * len(schema.series) + 24 * len(schema.covariates)), "The simulation", "Lower n."
        )
        codes = simulation.simulate(origin, n, copies, generator)
        return self._decode(codes[:, 0] if n_sequences is None and origin.n_sequences == 1 else codes)

    # Saving.

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as versioned JSON, whole or not at all. `lagwise.load` reads it back."""
        write_document(path, self._record())

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not type(self).__module__.startswith(
            "lagwise."
        ):  # a user's subclass may hold more than its record
            return super().__reduce_ex__(protocol)
        arguments = self.get_params(deep=False)
        record = pack(self._record(), live=True) if self.__sklearn_is_fitted__() else None
        added = {
            name: value for name, value in vars(self).items() if name[0] != "_" and name not in arguments
        }
        return pickling.restore, (FORMAT_VERSION, type(self).__name__, arguments, record), added or None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of format 1 holds bare attributes, and lacks the arguments that later releases added."""
        parameters = inspect.signature(type(self)).parameters
        defaults = {name: one.default for name, one in parameters.items() if one.default is not one.empty}
        self.__dict__.update(defaults | vars(self) | state)

    def _record(self) -> dict[str, Any]:
        return {
            "estimator": type(self).__name__,
            "fit": records.fit_record(self._check_fitted()),
            "arguments": self._saved_arguments(),
            "exact_arguments": Live(self.get_params(deep=False)),
            "schema": records.schema_record(self._schema),
            "rules": self._rules.record(),
            "first_states": self._first_states,
            "first_state_logits": first_states.logit_records(self._first_state_logits),
            "cadence": self._cadence and self._cadence._asdict(),
            "parameters": self._parameters(),
        }

    @classmethod
    def _from_record(cls, fields: Fields) -> Self:
        arguments = fields.live("exact_arguments") or fields.mapping("arguments")
        unknown = set(arguments) - set(cls._get_param_names())
        fields.require(not unknown, f"has unknown arguments: {listing(sorted(unknown))}")
        model = cls(**arguments)
        model._schema = records.read_schema(fields.child("schema"))
        fields.require(model._multivariate or len(model._schema.series) == 1, "should have one series")
        model._first_state_logits = first_states.read_logits(fields, model._schema)
        fields.require(
            cls._uses_covariates or model._first_state_logits or not model._schema.covariates,
            "should have no covariates",
        )
        model._result = records.read_fit(fields.child("fit"))
        model._rules = Rules.read(fields, model._schema.n_states)
        model._first_states = first_states.read_first_states(fields, model._schema.n_states)
        model._cadence = records.read_cadence(fields.child("cadence")) if fields.has("cadence") else None
        model._restore(fields.child("parameters"))
        if model._reads_own_event_times():
            warn(
                f"This {cls.__name__} was saved by an earlier version, and takes the season from the time of the "
                "event that it predicts, which is not known ahead. It predicts as it did, but its scores flatter "
                "it and its forecasts are worse than they suggest. Fit it again.",
                LagwiseWarning,
            )
        return model

    def _reads_own_event_times(self) -> bool:
        """Whether it was fitted on events before models recorded the kind of their times, and has seasons."""
        if self._schema.time_kind is not None or self._cadence is None or not self._reads_seasons():
            return False
        found_uneven = not self._cadence.is_regular or any(
            note.endswith(IRREGULAR) for note in self._result.notes
        )
        return found_uneven or self._schema.reading.get("gaps") == "consecutive"
