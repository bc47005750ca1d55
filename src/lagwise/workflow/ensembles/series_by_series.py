"""Let a family for one series compete on several, by fitting it to each series alone."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.display.summary import Summary
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.records import Fit
from lagwise.workflow.ensembles.members import (
    Member,
    carry_members_on,
    joined_carried,
    read_member,
    split_carried,
    view_for,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SeriesBySeries(SequenceModel):
    """One copy of `model` per series, none of which sees the other series."""

    _uses_covariates = True
    _multivariate = True
    _parts: list[SequenceModel]

    def __init__(self, model: Any = None) -> None:
        self.model = model

    def _fit(self, data: Coded) -> Fit:
        self._parts = [clone(self.model) for _ in data.n_states]
        for index, part in enumerate(self._parts):
            covariates = self._schema.covariates if part._uses_covariates else ()
            part._schema = replace(
                self._schema, series=self._schema.series[index : index + 1], covariates=covariates
            )
            part._fit_coded(view_for(part, data, slice(index, index + 1)))
        return Fit(
            sum(part.loglik_ for part in self._parts),
            sum(part.n_params_ for part in self._parts),
            max(part.n_obs_ for part in self._parts),
            sorted({lag for part in self._parts for lag in part.lags_}),
        )

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        views = (view_for(part, data, slice(index, index + 1)) for index, part in enumerate(self._parts))
        return np.hstack([part._predict(view, rows) for part, view in zip(self._parts, views, strict=True)])

    def _members(self) -> list[Member]:
        return [Member(part, slice(index, index + 1)) for index, part in enumerate(self._parts)]

    def _running_summaries(self, data: Coded, rows: IntArray) -> FloatArray | None:
        return joined_carried(self._members(), data, rows)

    def _predict_from_summaries(self, data: Coded, rows: IntArray, carried: FloatArray) -> FloatArray:
        parts = split_carried(self._members(), data, carried)
        return np.hstack(
            [
                part._predict(view, rows) if own is None else part._predict_from_summaries(view, rows, own)
                for part, view, own in parts
            ]
        )

    def _update_summaries(self, data: Coded, rows: IntArray, carried: FloatArray) -> FloatArray:
        return carry_members_on(self._members(), data, rows, carried)

    def _memory(self) -> int:
        return max(part._memory() for part in self._parts)

    def _covariates_used(self) -> set[str]:
        return set().union(*(part._covariates_used() for part in self._parts))

    def _describe(self) -> Summary:
        own = {part._schema.series[0].name: part._describe() for part in self._parts}
        return Summary(
            f"{next(iter(own.values())).title}, for each series alone",
            [f"{name}: {summary.findings[0]}" for name, summary in own.items() if summary.findings],
            sections=[
                replace(section, title=f"{name}: {section.title}")
                for name, summary in own.items()
                for section in summary.sections[:1]
            ],
        )

    def plot(self) -> "Figure":
        """The picture of the first series' model."""
        self._check_fitted()
        return self._parts[0].plot()

    def _saved_arguments(self) -> dict[str, Any]:
        return {}

    def _parameters(self) -> dict[str, Any]:
        return {"parts": [part._record() for part in self._parts]}

    def _restore(self, fields: Fields) -> None:
        saved = fields.children("parts")
        fields.require(len(saved) == len(self._schema.series), "needs one model per series")
        self._parts = [
            read_member(one, self._schema, slice(index, index + 1)) for index, one in enumerate(saved)
        ]
        self.model = clone(self._parts[0])
