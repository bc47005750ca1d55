"""A fitted model together with data in its coding: the start of every check."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, CodeArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.tables.assembly import Contents
from lagwise.errors import LagwiseError, brief
from lagwise.models.base import simulation
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.inputs import contents_of
from lagwise.workflow.comparing.splitting import sample_of


def require_model(model: Any) -> SequenceModel:
    if not isinstance(model, SequenceModel):
        raise LagwiseError(f"The first argument must be a lagwise estimator; got {brief(model)}.")
    return model


@dataclass(frozen=True)
class Applied:
    model: SequenceModel
    contents: Contents
    data: Coded

    @classmethod
    def of(cls, model: Any, data: Any, covariates: Any = None, most_rows: int | None = None) -> "Applied":
        require_model(model)._check_fitted()
        contents = contents_of(data, covariates, multivariate=model._multivariate, schema=model._schema)
        if most_rows is not None:
            contents = sample_of(contents, most_rows, np.random.default_rng(0))
        return cls(model, contents, model._schema.encode(contents, model._covariates_used()))

    def observed_rows(self) -> IntArray:
        return np.flatnonzero(self.data.fitting_rows(0, "use", series=0).mask)

    def simulated(self, generator: np.random.Generator) -> CodeArray:
        """New states from the model, with the data's own first states, covariates and holes."""
        data = replace(self.data, codes=self.data.codes.copy())
        rows = np.arange(data.n_rows)
        simulation.fill(
            self.model._predict, data, rows[data.steps_before(rows) > 0], self.model._memory(), generator
        )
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
