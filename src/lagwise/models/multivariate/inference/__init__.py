"""Standard errors, influence and tests. They cost more than many fits, so each waits until it is asked for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.display.progress import progress
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.estimation.fitting import (
    Fitted,
    Settings,
    equation_of,
    estimate_jointly,
    threads_for,
)
from lagwise.models.multivariate.inference.drives import MOST_TILTS, Tests, count_tilts, score_tests
from lagwise.models.multivariate.inference.errors import Errors, first_step_errors, standard_errors
from lagwise.models.multivariate.inference.groups import Groups
from lagwise.models.multivariate.inference.influence import influence_of
from lagwise.models.multivariate.inference.patterns import Patterns, patterns_of, rivals_of
from lagwise.numerics.parallel import thread_map

__all__ = ["Errors", "Inference"]

_PARTS = {"errors", "logit errors", "influence", "patterns", "links"}


class Inference:
    """The parts of a model's inference, each computed once from the fitted rows, or given."""

    def __init__(self, fitted: list[Fitted], settings: Settings | None, parts: dict[str, Any]) -> None:
        self._fitted, self._settings, self._parts = fitted, settings, parts

    @classmethod
    def given(
        cls, errors: list[Errors], influence: Any, tests: list[Tests], patterns: list[Patterns | None]
    ) -> "Inference":
        parts = {"influence": influence, "patterns": patterns, "links": tests}
        return cls([], None, parts | {"errors": errors, "logit errors": errors})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of format 1 names two parts otherwise, and has no patterns."""
        vars(self).update(state)
        parts = self._parts
        if "tests" in parts:
            parts["links"] = [Tests.by_chi_square(*one.T) for one in parts.pop("tests")]
            parts["patterns"] = [None] * len(parts["links"])
        if "covariances" in parts:
            pairs = zip(parts["errors"], parts.pop("covariances"), strict=True)
            parts["logit errors"] = [one._replace(coefficients=blocks) for one, blocks in pairs]

    def _part(self, name: str, compute: Callable[[int, Fitted, Settings], Any], *needs: str) -> Any:
        fitted, settings = self._fitted, self._settings
        if name not in self._parts and settings is not None:
            for need in needs:  # before the threads start, which would each compute it
                getattr(self, need)
            threads = threads_for([one.sample for one in fitted], settings.n_jobs)
            with progress(f"Computing {name}", len(fitted)) as advance:
                self._parts[name] = thread_map(
                    lambda one: compute(one, fitted[one], settings), range(len(fitted)), threads, advance
                )
            if self._parts.keys() >= _PARTS:
                self._fitted = []  # nothing needs the rows any more
        return self._parts[name]

    @property
    def _joint(self) -> list[Equation | None]:
        """Tests need a consistent fit, which the other estimators' are not. None where there can be no test."""

        def compute(series: int, fitted: Fitted, settings: Settings) -> Equation | None:
            if not fitted.testable or count_tilts(fitted.sample) > MOST_TILTS:
                return None
            joint = settings.method == "joint"
            estimate = fitted.estimate if joint else estimate_jointly(fitted.sample, settings, series)
            return equation_of(fitted.sample, estimate, None, joint=True)

        return self._part("joint fits", compute)

    @property
    def patterns(self) -> list[Patterns | None]:
        """None where they were not looked for."""

        def compute(series: int, fitted: Fitted, _: Settings) -> Patterns | None:
            joint = self._joint[series]
            return None if joint is None or fitted.evidence is None else patterns_of(fitted.evidence, joint)

        return self._part("patterns", compute, "_joint")

    def _groups(self, series: int, fitted: Fitted, settings: Settings, slow: bool = True) -> Groups | None:
        """For errors. One series gets them only if it moves slowly, as its few stretches give noisy errors."""
        if settings.errors == "model" or fitted.evidence is None:
            return None
        groups = Groups.of(fitted.evidence)
        patterns = self.patterns[series] if slow else None
        return groups if groups.by_sequence or (patterns is not None and patterns.moves_slowly) else None

    @property
    def errors(self) -> list[Errors]:
        is_joint = self._settings is not None and self._settings.method == "joint"

        def compute(series: int, fitted: Fitted, settings: Settings) -> Errors:
            return standard_errors(fitted, settings.method, self._groups(series, fitted, settings, is_joint))

        return self._part("errors", compute, *["patterns"] * is_joint)

    @property
    def logit_errors(self) -> list[Errors]:
        """`errors`, with those of a first step's logits, which cost more than the weights' and so wait."""

        def compute(series: int, fitted: Fitted, settings: Settings) -> Errors:
            if settings.method == "joint" or not fitted.sample.has_covariates:
                return self.errors[series]
            return first_step_errors(
                fitted.sample, self.errors[series], self._groups(series, fitted, settings)
            )

        return self._part("logit errors", compute, "errors", "patterns")

    @property
    def influence(self) -> FloatArray:
        """(targets, sources, order + 1); see `influence_of`."""
        count = len(self._fitted)
        return np.array(
            self._part("influence", lambda _, one, __: influence_of(one.sample, one.equation, count))
        )

    @property
    def tests(self) -> Tests:
        """With each field as (targets, sources)."""
        count = len(self._fitted)

        def compute(series: int, fitted: Fitted, settings: Settings) -> Tests:
            joint, evidence = self._joint[series], fitted.evidence
            if joint is None:
                return Tests.untested(count)
            if evidence is None:
                return score_tests(fitted.sample, joint, count)
            if settings.errors == "model":
                return score_tests(evidence.sample, joint, count)
            rivals = rivals_of(evidence, series, len(joint.weights) // count, self.patterns)
            return score_tests(evidence.sample, joint, count, rivals, Groups.of(evidence, stretches=24))

        return Tests(*np.moveaxis(np.array(self._part("links", compute, "patterns")), 1, 0))
