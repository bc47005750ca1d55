"""Let a family for one series compete on several, by fitting it to each series alone.

`compare` wraps such families in this estimator where the data have several series. It is not public.
Its private methods are the hooks that every family fills in, and each passes the job on to the fitted parts. A
`Member` pairs one of those with the series that it predicts.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.display.summary import Summary
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.protocol import FittedModel, fit_coded, takes_covariates
from lagwise.models.base.records import Fit
from lagwise.workflow.ensembles.members import (
    Member,
    joined_summaries,
    member_probabilities,
    read_member,
    updated_summaries,
    view_of,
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
        with_covariates = takes_covariates(self.model)
        self._parts = []
        for index in range(len(data.n_states)):
            series = slice(index, index + 1)
            schema = replace(
                self._schema,
                series=self._schema.series[series],
                covariates=self._schema.covariates if with_covariates else (),
            )
            view = view_of(data, series, with_covariates=with_covariates)
            self._parts.append(fit_coded(self.model, view, schema).estimator)
        return Fit(
            loglik=sum(part.loglik_ for part in self._parts),
            n_params=sum(part.n_params_ for part in self._parts),
            n_obs=max(part.n_obs_ for part in self._parts),
            lags=sorted({lag for part in self._parts for lag in part.lags_}),
        )

    def _members(self) -> list[Member]:
        return [Member(FittedModel(part), slice(index, index + 1)) for index, part in enumerate(self._parts)]

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return np.hstack(member_probabilities(self._members(), data, rows))

    def _running_summaries(self, data: Coded, rows: IntArray) -> FloatArray | None:
        return joined_summaries(self._members(), data, rows)

    def _predict_from_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        return np.hstack(member_probabilities(self._members(), data, rows, summaries))

    def _update_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        return updated_summaries(self._members(), data, rows, summaries)

    def _memory(self) -> int:
        return max(model.memory for model, _ in self._members())

    def _covariates_used(self) -> set[str]:
        return set().union(*(model.covariates_used for model, _ in self._members()))

    def _describe(self) -> Summary:
        own = {model.schema.series[0].name: model.family_summary() for model, _ in self._members()}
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
        """Draw the picture of the first series' model."""
        self._check_fitted()
        return self._parts[0].plot()

    def _saved_arguments(self) -> dict[str, Any]:
        """Save none: `model` is an estimator, which `_restore` recovers from the first part."""
        return {}

    def _parameters(self) -> dict[str, Any]:
        return {"parts": [model.record() for model, _ in self._members()]}

    def _restore(self, fields: Fields) -> None:
        saved = fields.children("parts")
        fields.require(len(saved) == len(self._schema.series), "needs one model per series")
        self._parts = [
            read_member(one, self._schema, slice(index, index + 1)) for index, one in enumerate(saved)
        ]
        self.model = clone(self._parts[0])
