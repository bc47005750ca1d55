"""Saving and pickling: both go through one versioned record of plain data, which `_from_record` checks and reads.

This is one layer of the base class of all estimators. A family supplies its own part of the record with the hook
`_parameters`, and reads it back with `_restore`. A value wrapped in `Live` is kept by pickles and left out of JSON
files. `Fields` reads a record, and refuses a field whose type, shape or range is wrong.
"""

import inspect
import os
from typing import Any, Self

import numpy as np

from lagwise.data.time.cadence import Cadence
from lagwise.data.time.steps import IRREGULAR
from lagwise.errors import LagwiseWarning, listing, warn
from lagwise.models.base import pickling, records
from lagwise.models.base.documents import FORMAT_VERSION, Live, pack, write_document
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.base.layers.fitting import Fitting
from lagwise.models.base.rules import first_states
from lagwise.models.base.rules.transitions import Rules


class Saving(Fitting):
    """Adds `save` and pickling to an estimator."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one JSON file, whole or not at all. `lagwise.load` reads it back, in any later version
        too.

        Parameters
        ----------
        path
            The file to write. An existing one is replaced.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import lagwise as lw
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "model.json")
        ...     lw.MarkovChain(1).fit("abaabbab").save(path)
        ...     lw.load(path).states_
        ['a', 'b']
        """
        write_document(path, self._record())

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle the saved record, so that the pickle names no internal class that could move."""
        # A user's subclass may hold more than its record.
        if not type(self).__module__.startswith("lagwise."):
            return super().__reduce_ex__(protocol)
        arguments = self.get_params(deep=False)
        record = pack(self._record(), live=True) if self.__sklearn_is_fitted__() else None
        # Public attributes that are not arguments, such as those that the user set, go to `__setstate__`.
        added = {
            name: value for name, value in vars(self).items() if name[0] != "_" and name not in arguments
        }
        state = added if added else None
        return pickling.restore, (FORMAT_VERSION, type(self).__name__, arguments, record), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Adopt unpickled attributes. A pickle of format 1 holds all of them, and lacks arguments added since."""
        parameters = inspect.signature(type(self)).parameters
        defaults = {name: one.default for name, one in parameters.items() if one.default is not one.empty}
        self.__dict__.update(defaults | vars(self) | state)

    def _record(self) -> dict[str, Any]:
        """Return the whole fitted model as plain data, as docs/format.md describes it."""
        return {
            "estimator": type(self).__name__,
            "fit": to_record(self._check_fitted()),
            "arguments": self._saved_arguments(),
            "exact_arguments": Live(self.get_params(deep=False)),
            "schema": records.schema_record(self._schema),
            "rules": self._rules.record(),
            "first_states": self._first_states,
            "first_state_counts": self._first_state_counts,
            "first_state_logits": first_states.logit_records(self._first_state_logits),
            "cadence": None if self._cadence is None else to_record(self._cadence),
            "parameters": self._parameters(),
        }

    @classmethod
    def _from_record(cls, fields: Fields) -> Self:
        """Make a fitted estimator from a saved record, checking every field."""
        # Only a pickle has the arguments as they were given. A file has those that JSON can hold.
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
        model._result = fields.child("fit").read(records.Fit)
        model._rules = Rules.read(fields, model._schema.n_states)
        model._first_states = first_states.read_first_states(fields, model._schema.n_states)
        if fields.has("first_state_counts"):
            shape = (sum(model._schema.n_states),)
            model._first_state_counts = fields.array(
                "first_state_counts", np.float64, shape, low=0, high=1e300
            )
        model._cadence = fields.child("cadence").read(Cadence) if fields.has("cadence") else None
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
        """Say whether it has seasons, and was fitted on events before models recorded the kind of their times."""
        if self._schema.time_kind is not None or self._cadence is None or not self._reads_seasons():
            return False
        # The cadence is the usual step between rows, and IRREGULAR ends the note that was made of uneven times.
        found_uneven = not self._cadence.is_regular or any(
            note.endswith(IRREGULAR) for note in self._result.notes
        )
        return found_uneven or self._schema.reading.get("gaps") == "consecutive"
