"""The transition matrix from one series to another at chosen values of the covariates, in the user's labels and
units.

`TransitionView` serves the estimator's `transition_matrix`, and its plots of networks and curves.

The model, `system`, has an equation for each target series, whose probabilities are sum_g weight_g * q_g. Component
g = source * order + lag - 1 is one source series at one lag. Its state s is the cell `system.first[g] + s`, which
has its own probabilities q, or with covariates its own logit. A component that is given its cell from
`missing_cells` is averaged over its states, by their `shares` of the fitted rows.

A feature is one column made from a covariate: (value - `center`) / `scale`, where the value of a category's feature
is 1 at its `level` and 0 elsewhere. `system.typical` is (features, rows), a sample that stands for the fitted rows,
and `system.spans` has each feature's least and greatest fitted value.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray
from lagwise.data.coding.coded import Feature, features_of
from lagwise.data.coding.labels import Label, as_label, match_labels
from lagwise.data.tables.columns import find_name, is_collection
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.base.arguments import check_integer, check_number
from lagwise.models.multivariate.equation_rows import missing_cells
from lagwise.models.multivariate.fitted import FittedSystem

_LARGEST_FEATURE = 1e30  # so that its product with a coefficient cannot overflow
_CURVE_POINTS = 101  # enough to draw a smooth curve


def series_number(system: FittedSystem, name: Any) -> int:
    """The position of the series with this name. None means the first."""
    return 0 if name is None else system.names.index(find_name(name, system.names, "series"))


def features_used(system: FittedSystem) -> list[Feature]:
    """The features in the model's design, in the order of its columns after the intercept."""
    features = features_of(system.schema.covariates)
    return [features[column] for column in system.columns]


def _code(value: Any, labels: tuple[Label, ...], what: str) -> int:
    """The position of a value among `labels`. `what` names it in the error if it is not there."""
    label = as_label(value, what)
    code = HOLE if label is None else match_labels([label], labels)[0]
    if code == HOLE:
        raise LagwiseError(f"{what} must be one of {listing(labels)}; got {brief(value)}.")
    return code


class TransitionView(NamedTuple):
    """The target's probabilities after each state of a source. Whatever is not held at a value is averaged out."""

    system: FittedSystem
    target: int
    sources: list[int]  # which all take the same state
    lag: int
    component: bool  # whether to show the source's own component and not the whole model

    @classmethod
    def of(
        cls, system: FittedSystem, target: Any, source: Any, lag: Any, component: bool = False
    ) -> "TransitionView":
        """Check the user's arguments. The target is by default the first series, and the source the target itself."""
        number, series = series_number(system, target), system.schema.series
        if source is None:
            source = system.names[number]
        names = list(source) if is_collection(source) else [source]
        sources = [series_number(system, name) for name in names]
        if len({repr(series[one].labels) for one in sources}) != 1 or (component and len(sources) > 1):
            raise LagwiseError(
                f"source must be one series, or without component=True several with the same states; "
                f"got {brief(source)}."
            )
        return cls(system, number, sources, check_integer("lag", lag, 1, system.order), component)

    @property
    def source_labels(self) -> tuple[Label, ...]:
        return self.system.schema.series[self.sources[0]].labels

    @property
    def target_labels(self) -> tuple[Label, ...]:
        return self.system.schema.series[self.target].labels

    @property
    def source_name(self) -> str:
        return " and ".join(self.system.names[one] for one in self.sources)

    def _inputs(self, at: Any) -> tuple[CodeArray, FloatArray]:
        """The cell of each component, and a (columns, rows) design to average over.

        `at` holds covariates at a value, and other series at a state at this view's lag. Every other component is
        missing, and every other covariate takes its typical values.
        """
        system, features = self.system, features_used(self.system)
        if not isinstance(at, Mapping | None):
            raise LagwiseError(f"at must be a dict of values by covariate or series; got {brief(at)}.")
        typical = np.zeros((len(features), 1)) if system.typical is None else system.typical
        cells, design = missing_cells(system.first), np.vstack([np.ones(typical.shape[1]), typical])
        codings = {coding.name: coding for coding in system.schema.covariates}
        for key, value in (at or {}).items():
            name = find_name(key, list(dict.fromkeys([*codings, *system.names])), "covariate or series")
            if name not in codings:
                series = system.names.index(name)
                held = series * system.order + self.lag - 1
                cells[held] = system.first[held] + _code(
                    value, system.schema.series[series].labels, f"at[{name!r}]"
                )
                continue
            levels, what = codings[name].levels, f"at[{name!r}]"
            number = check_number(what, value, -1e300) if levels is None else _code(value, levels, what)
            for index, feature in enumerate(features, 1):
                if system.schema.covariates[feature.covariate].name == name:
                    raw = number if feature.level is None else float(number == feature.level)
                    standardised = (raw - feature.center) / feature.scale
                    design[index] = min(max(standardised, -_LARGEST_FEATURE), _LARGEST_FEATURE)
        if (design == design[:, :1]).all():  # every covariate is held, so there is nothing to average over
            design = design[:, :1].copy()
        return cells, design

    def matrix(self, at: Any) -> FloatArray:
        """(source states, target states): the transition matrix, with what `at` names held fixed."""
        system, (cells, design) = self.system, self._inputs(at)
        source_components = np.array(self.sources) * system.order + self.lag - 1
        inputs, table = np.repeat(cells[:, None], design.shape[1], axis=1), []
        for state in range(len(self.source_labels)):
            inputs[source_components] = system.first[source_components, None] + state
            equation = system.equations[self.target]
            # After some states a covariate may always be missing, so that only the equation without it saw them.
            if not equation.components.shares[inputs[source_components, 0]].all():
                equation = (system.uncovered or {}).get(self.target, equation)
            components = equation.components
            probabilities = (
                components.alone(source_components[0], inputs, design)
                if self.component
                else equation.probabilities(inputs, design)
            )
            table.append(probabilities.mean(axis=0))
        return np.array(table)

    def against(self, covariate: Any, at: Any) -> tuple[str, list[Any], FloatArray]:
        """The matrix as one covariate varies, by default the first.

        Returns its name, its levels or a grid over its fitted range, and the (source states, values, target states)
        probabilities.
        """
        system, features = self.system, features_used(self.system)
        codings = {system.schema.covariates[one.covariate].name: one for one in features}
        if not codings:
            raise LagwiseError("This model uses no covariates. Fit it with covariates= or known=.")
        name = next(iter(codings)) if covariate is None else find_name(covariate, list(codings), "covariate")
        values: list[Any] = list(system.schema.covariates[codings[name].covariate].levels or ())
        if not values:
            low, high = (
                codings[name].center + codings[name].scale * float(end)
                for end in system.spans[features.index(codings[name])]
            )
            values = np.linspace(max(low, -1e300), min(high, 1e300), _CURVE_POINTS).tolist()
        self._inputs(at)  # refuses a bad `at` before it is unpacked
        return name, values, np.stack([self.matrix({**(at or {}), name: value}) for value in values], axis=1)
