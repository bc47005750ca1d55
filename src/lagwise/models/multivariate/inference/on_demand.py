"""Compute a model's standard errors, influence and tests when they are first asked for, and keep them.

They cost more than many fits, and comparisons and forecasts never need them. So a `FittedSystem` holds an
`Inference`, which keeps the fitted rows until every part is known. A model that was loaded or given has all its
parts from the start.

An equation predicts one target series from the past of all, the sources. Its `FittedEquation` holds the estimate,
the `sample` of rows that it was fitted on, and the rows to be `tested` with their places in the data.

The parts are the standard errors; the influence, which is how far knowing a source moves a target's probabilities;
the patterns, such as a trend or a season, that the residuals show; and the score tests of the links from sources to
targets. Those tests allow for the patterns through `lookalike_columns`, and are not made if they would have more
than `MOST_TILTS` parameters.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.display.progress import progress
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.estimation.fitting import (
    EquationSettings,
    FittedEquation,
    equation_of,
    estimate_jointly,
    threads_for,
)
from lagwise.models.multivariate.inference.clusters import EquationClusters
from lagwise.models.multivariate.inference.drives import MOST_TILTS, DriveTests, count_tilts, score_tests
from lagwise.models.multivariate.inference.errors import EquationErrors, first_step_errors, standard_errors
from lagwise.models.multivariate.inference.influence import influence_of
from lagwise.models.multivariate.inference.patterns import ResidualPatterns, lookalike_columns, patterns_of
from lagwise.numerics.parallel import thread_map

# Once all of these are known, nothing needs the rows.
_PARTS = {"errors", "logit errors", "influence", "patterns", "links"}
_TEST_BLOCKS = 24  # of one series. A test has many scores, so it takes more blocks than the errors do


class Inference:
    """The parts of a model's inference. Each property has an entry for each equation."""

    def __init__(
        self, fitted: list[FittedEquation], settings: EquationSettings | None, parts: dict[str, Any]
    ) -> None:
        self._fitted, self._settings, self._parts = fitted, settings, parts

    @classmethod
    def given(
        cls,
        errors: list[EquationErrors],
        influence: Any,
        tests: list[DriveTests],
        patterns: list[ResidualPatterns | None],
    ) -> "Inference":
        """An inference whose parts are all known."""
        parts = {"influence": influence, "patterns": patterns, "links": tests}
        return cls([], None, parts | {"errors": errors, "logit errors": errors})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of format 1 names two parts otherwise, and has no patterns."""
        vars(self).update(state)
        parts = self._parts
        if "tests" in parts:
            parts["links"] = [DriveTests.by_chi_square(*one.T) for one in parts.pop("tests")]
            parts["patterns"] = [None] * len(parts["links"])
        if "covariances" in parts:
            pairs = zip(parts["errors"], parts.pop("covariances"), strict=True)
            parts["logit errors"] = [one._replace(coefficients=blocks) for one, blocks in pairs]

    def _part(
        self, name: str, compute: Callable[[int, FittedEquation, EquationSettings], Any], *needs: str
    ) -> Any:
        """The part with this name, computed for every equation on threads if it is not yet known. `needs` names the
        properties that `compute` reads.
        """
        fitted, settings = self._fitted, self._settings
        if name not in self._parts and settings is not None:
            for need in needs:  # before the threads start, which would each compute it
                getattr(self, need)
            threads = threads_for([one.sample for one in fitted], settings.n_jobs)
            with progress(f"Computing {name}", len(fitted)) as advance:
                self._parts[name] = thread_map(
                    lambda one: compute(one, fitted[one], settings), range(len(fitted)), threads, advance
                )
            if self._parts.keys() >= _PARTS:  # every part is known, so the rows can be freed
                self._fitted = []
        return self._parts[name]

    @property
    def _joint(self) -> list[Equation | None]:
        """The joint fit of each equation, or None where there can be no test. Tests need a consistent fit, which
        the other estimators do not give.
        """

        def compute(series: int, fitted: FittedEquation, settings: EquationSettings) -> Equation | None:
            if not fitted.testable or count_tilts(fitted.sample) > MOST_TILTS:
                return None
            joint = settings.method == "joint"
            estimate = fitted.estimate if joint else estimate_jointly(fitted.sample, settings, series)
            return equation_of(fitted.sample, estimate, None, joint=True)

        return self._part("joint fits", compute)

    @property
    def patterns(self) -> list[ResidualPatterns | None]:
        """What each equation's residuals show, or None where they were not examined."""

        def compute(series: int, fitted: FittedEquation, _: EquationSettings) -> ResidualPatterns | None:
            joint = self._joint[series]
            return None if joint is None or fitted.tested is None else patterns_of(fitted.tested, joint)

        return self._part("patterns", compute, "_joint")

    def _clusters(
        self, series: int, fitted: FittedEquation, settings: EquationSettings, in_blocks: bool = True
    ) -> EquationClusters | None:
        """The clusters for robust errors, or None for the model's own errors.

        A panel always has them. One series has them only with `in_blocks`, and only if it moves slowly, as its few
        blocks give noisy errors.
        """
        if settings.errors == "model" or fitted.tested is None:
            return None
        found = EquationClusters.of(fitted.tested)
        patterns = self.patterns[series] if in_blocks else None
        return (
            found if found.clusters.by_sequence or (patterns is not None and patterns.moves_slowly) else None
        )

    @property
    def errors(self) -> list[EquationErrors]:
        """The standard errors. On one series, the published estimators keep the errors of the thesis."""
        is_joint = self._settings is not None and self._settings.method == "joint"

        def compute(series: int, fitted: FittedEquation, settings: EquationSettings) -> EquationErrors:
            return standard_errors(
                fitted, settings.method, self._clusters(series, fitted, settings, is_joint)
            )

        if is_joint:
            return self._part("errors", compute, "patterns")
        return self._part("errors", compute)

    @property
    def logit_errors(self) -> list[EquationErrors]:
        """As `errors`, with those of a first step's logits too. They cost more than the weights' errors, so they
        are a part of their own.
        """

        def compute(series: int, fitted: FittedEquation, settings: EquationSettings) -> EquationErrors:
            if settings.method == "joint" or not fitted.sample.has_covariates:
                return self.errors[series]
            return first_step_errors(
                fitted.sample, self.errors[series], self._clusters(series, fitted, settings)
            )

        return self._part("logit errors", compute, "errors", "patterns")

    @property
    def influence(self) -> FloatArray:
        """(targets, sources, order + 1): the influence of each lag, and then of all lags together."""
        count = len(self._fitted)
        return np.array(
            self._part("influence", lambda _, one, __: influence_of(one.sample, one.equation, count))
        )

    @property
    def tests(self) -> DriveTests:
        """The tests of who drives whom, with each field as (targets, sources)."""
        count = len(self._fitted)

        def compute(series: int, fitted: FittedEquation, settings: EquationSettings) -> DriveTests:
            joint, tested = self._joint[series], fitted.tested
            if joint is None:
                return DriveTests.untested(count)
            if tested is None:
                return score_tests(fitted.sample, joint, count)
            if settings.errors == "model":
                return score_tests(tested.sample, joint, count)
            lookalikes = lookalike_columns(tested, series, len(joint.weights) // count, self.patterns)
            return score_tests(
                tested.sample, joint, count, lookalikes, EquationClusters.of(tested, _TEST_BLOCKS)
            )

        by_target = np.array(self._part("links", compute, "patterns"))  # (targets, fields, sources)
        return DriveTests(*np.moveaxis(by_target, 1, 0))
