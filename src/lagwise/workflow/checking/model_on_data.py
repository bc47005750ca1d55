"""A fitted model together with data in its coding. Every check, effect, bootstrap and report starts from one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding
from lagwise.data.coding.schema import Schema
from lagwise.data.coding.variables import ROLES
from lagwise.data.tables.columns import is_table
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.table import FrameTable
from lagwise.models.base import simulation
from lagwise.models.base.inputs import contents_of
from lagwise.models.base.protocol import FittedModel, fitted_model, takes_several_series
from lagwise.models.base.rules.transitions import LEAK
from lagwise.workflow.comparing.splitting import sample_of

_MOST_KEPT_PROBABILITIES = 2_000_000  # 16 MB


def is_certain(probabilities: FloatArray) -> BoolArray:
    """Say whether each probability is 1, apart from what a detected rule leaves to the other states.

    A rule, such as an absorbing state, that was detected and not declared leaves them the small probability `LEAK`.
    """
    return probabilities > 1 - 2 * LEAK


def _with_unused(schema: Schema, data: Any) -> Schema:
    """Add to `schema` the covariates of the training table that the model left out, if `data` has them.

    `schema.reading` holds the data keywords with which the training table was read.
    """
    if not schema.reading or not is_table(data):
        return schema
    unused = set(FrameTable(data).names) - {coding.name for coding in schema.covariates}
    codings = [
        CovariateCoding(name, role, levels=() if name in schema.reading.get("categorical", ()) else None)
        for keyword, role in zip(("covariates", "known", "static"), ROLES, strict=True)
        for name in schema.reading.get(keyword, ())
        if name in unused
    ]
    return replace(schema, covariates=(*schema.covariates, *codings))


@dataclass(frozen=True)
class ModelOnData:
    """A model, and data both as they were read and in its coding."""

    model: FittedModel
    contents: Contents
    data: Coded  # with sampling weights scaled to the effective number of rows
    n_rows_given: int  # before any sample was taken

    @classmethod
    def of(
        cls,
        estimator: Any,
        data: Any,
        covariates: Any = None,
        most_rows: int | None = None,
        *,
        with_unused: bool = False,
        finished: bool = True,
    ) -> "ModelOnData":
        """Read the user's data as the estimator's training data were read.

        Of more than `most_rows` rows a sample is taken, which is always the same. `with_unused` also reads the
        covariates that the model ignores. Only `finished` sequences get the end state of the fit.
        """
        model = fitted_model(estimator)
        schema = _with_unused(model.schema, data) if with_unused else model.schema
        several = takes_several_series(estimator)
        contents = contents_of(data, covariates, multivariate=several, schema=schema, finished=finished)
        n_rows_given = int(contents.timeline.offsets[-1])
        if most_rows is not None:
            contents = sample_of(contents, most_rows, np.random.default_rng(0))
        return cls(model, contents, model.code(contents.at_effective_size()), n_rows_given)

    @cached_property
    def _all_probabilities(self) -> FloatArray:
        return np.concatenate(
            [part for _, part in self.model.batches(self.data, np.arange(self.data.n_rows))]
        )

    def batches(self, rows: IntArray) -> Iterator[tuple[IntArray, FloatArray]]:
        """Yield `rows` in batches, with their predictions. Every check reads these, so they are kept if few."""
        if not len(rows) or self.data.n_rows * sum(self.data.n_states) > _MOST_KEPT_PROBABILITIES:
            return self.model.batches(self.data, rows)
        return iter([(rows, self._all_probabilities[rows])])

    def observed_rows(self, series: int = 0) -> IntArray:
        """Return the rows that have a state in a series, and a positive weight."""
        return np.flatnonzero(self.data.fitting_rows(0, "use", series).mask)  # 0 steps of past are required

    @cached_property
    def uncertain_rows(self) -> IntArray:
        """The observed rows that neither start a sequence nor follow from a rule; all, if there are none."""
        rows, n_series = self.observed_rows(), len(self.data.codes)
        certain = np.concatenate([is_certain(part).sum(axis=1) == n_series for _, part in self.batches(rows)])
        kept = ~certain & (self.data.steps_before(rows) > 0)
        return rows[kept] if kept.any() else rows

    def weight_notes(self) -> list[str]:
        """Return a note if whole weights were taken for counts without the user's saying so."""
        weights = self.contents.weights
        if weights is None or self.data.sampled or self.contents.weight_kind or weights.max() == 1:
            return []
        return ["Whole weights count copies. For survey weights, pass weight_kind='sampling'."]

    def simulated(self, generator: np.random.Generator) -> CodeArray:
        """Draw new (series, rows) states from the model, with the data's own first states, covariates and holes."""
        data = replace(self.data, codes=self.data.codes.copy())
        seen = np.flatnonzero((data.codes != HOLE).any(axis=0))
        sequences, firsts = np.unique(data.sequence_of(seen), return_index=True)
        seconds = seen[firsts] + 1  # the row after each sequence's first state, from which it is drawn anew
        seconds = seconds[seconds < data.offsets[sequences + 1]]
        if len(seconds):
            simulation.draw(self.model, data, seconds, generator)  # this overwrites `data.codes`
        data.codes[self.data.codes == HOLE] = HOLE
        return data.codes

    def stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """Join one table per series into one, with a `series` column only if there are several."""
        if len(tables) == 1:
            return tables[0]
        names = [alphabet.name for alphabet in self.model.schema.series]
        return (
            pd.concat(tables, keys=names, names=["series", None]).reset_index("series").reset_index(drop=True)
        )
