"""A fitted model together with data in its coding: the start of every check."""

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
from lagwise.data.tables.assembly import Contents
from lagwise.data.tables.columns import is_table
from lagwise.data.tables.table import FrameTable
from lagwise.errors import LagwiseError, brief
from lagwise.models.base import simulation
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.inputs import contents_of
from lagwise.models.base.protocol import fitted_model
from lagwise.models.base.rules.transitions import LEAK
from lagwise.workflow.comparing.splitting import sample_of

_MOST_KEPT = 2_000_000  # probabilities


def is_certain(probabilities: FloatArray) -> BoolArray:
    """Whether each is 1, but for what a detected rule leaves to the other states."""
    return probabilities > 1 - 2 * LEAK


def require_model(model: Any) -> SequenceModel:
    if not isinstance(model, SequenceModel):
        raise LagwiseError(f"The first argument must be a lagwise estimator; got {brief(model)}.")
    return model


def _with_unused(schema: Schema, data: Any) -> Schema:
    """Also names the covariates of the training table that the model left out, if `data` has them."""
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
    model: SequenceModel
    contents: Contents
    data: Coded  # with sampling weights at their effective size
    n_rows_given: int  # before any sample was taken

    @classmethod
    def of(
        cls, model: Any, data: Any, covariates: Any = None, most_rows: int | None = None, *,
        with_unused: bool = False, finished: bool = True,
    ) -> "ModelOnData":  # fmt: skip
        require_model(model)._check_fitted()
        schema = _with_unused(model._schema, data) if with_unused else model._schema
        contents = contents_of(
            data, covariates, multivariate=model._multivariate, schema=schema, finished=finished
        )
        n_rows_given = int(contents.timeline.offsets[-1])
        if most_rows is not None:
            contents = sample_of(contents, most_rows, np.random.default_rng(0))
        return cls(model, contents, model._coded(contents.at_effective_size()), n_rows_given)

    @cached_property
    def _all_laws(self) -> FloatArray:
        return np.concatenate(
            [laws for _, laws in self.model._batches(self.data, np.arange(self.data.n_rows))]
        )

    def batches(self, rows: IntArray) -> Iterator[tuple[IntArray, FloatArray]]:
        """The model's predictions of `rows`. Every check reads them, so they are kept if they are few."""
        if not len(rows) or self.data.n_rows * sum(self.data.n_states) > _MOST_KEPT:
            return self.model._batches(self.data, rows)
        return iter([(rows, self._all_laws[rows])])

    def observed_rows(self) -> IntArray:
        return np.flatnonzero(self.data.fitting_rows(0, "use", series=0).mask)

    @cached_property
    def open_rows(self) -> IntArray:
        """The observed rows that neither start a sequence nor follow from a rule; all, if there are none."""
        rows = self.observed_rows()
        batches = self.batches(rows)
        certain = np.concatenate(
            [is_certain(laws).sum(axis=1) == len(self.data.codes) for _, laws in batches]
        )
        kept = ~certain & (self.data.steps_before(rows) > 0)
        return rows[kept] if kept.any() else rows

    def weight_notes(self) -> list[str]:
        weights = self.contents.weights
        if weights is None or self.data.sampled or self.contents.weight_kind or weights.max() == 1:
            return []
        return ["Whole weights count copies. For survey weights, pass weight_kind='sampling'."]

    def simulated(self, generator: np.random.Generator) -> CodeArray:
        """New states from the model, with the data's own first states, covariates and holes."""
        data = replace(self.data, codes=self.data.codes.copy())
        seen = np.flatnonzero((data.codes != HOLE).any(axis=0))
        owners, firsts = np.unique(data.sequence_of(seen), return_index=True)
        heads = seen[firsts] + 1
        if len(heads := heads[heads < data.offsets[owners + 1]]):
            simulation.draw(fitted_model(self.model), data, heads, generator)
        data.codes[self.data.codes == HOLE] = HOLE
        return data.codes

    def stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """One table per series as one table, with a `series` column only if there are several."""
        if len(tables) == 1:
            return tables[0]
        names = [alphabet.name for alphabet in self.model._schema.series]
        return (
            pd.concat(tables, keys=names, names=["series", None]).reset_index("series").reset_index(drop=True)
        )
