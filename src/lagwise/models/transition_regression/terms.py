"""The terms of the regression, which are the same for every origin: their design matrix, names and units.

They are the intercept, the newest usable value of every covariate, and if asked for, the log of the spell's
length and the position in the sequence. Those two depend on the whole past, which forecasts keep as a running
summary of three numbers.

A summary holds how many rows came before, the length of the current spell, and the last state seen plus 1 (0 for
none). A *feature* is a standardised covariate, or the centred indicator of one level of a category.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding, Feature, features_of
from lagwise.models.shared.inputs import running
from lagwise.saved import NotSaved, Number

INTERCEPT = "(intercept)"

_STEP, _SPELL, _LAST_SEEN = range(3)  # the columns of a summary, as in `inputs.running`
_BATCH_CELLS = 1 << 24  # of the full running summaries that are held at once


@dataclass(frozen=True)
class Standardisation:
    """How a term is scaled: (value - center) / scale."""

    center: Annotated[float, Number(0, 1e18)]
    scale: Annotated[float, Number(1e-18, 1e18)]

    @classmethod
    def of(cls, values: FloatArray, weights: FloatArray) -> "Standardisation":
        center = float(np.average(values, weights=weights))
        deviation = float(np.sqrt(np.average((values - center) ** 2, weights=weights)))
        return cls(center, deviation if deviation > 1e-9 else 1.0)

    def apply(self, values: FloatArray) -> FloatArray:
        return (values - self.center) / self.scale


def _log_spells(summaries: FloatArray) -> FloatArray:
    return np.log(np.maximum(summaries[:, _SPELL], 1))


def _positions(summaries: FloatArray) -> FloatArray:
    """The position of the row that is predicted, where a sequence's first row is 1."""
    return summaries[:, _STEP] + 1


def summaries_at(data: Coded, rows: IntArray) -> FloatArray:
    """Return the (rows, 3) summaries of all that precedes each row."""
    size, wanted = (
        _BATCH_CELLS // running.width_of(data.n_states[0]),
        [running.STEP, running.SPELL, running.LAST_SEEN],
    )
    batches = np.split(rows, range(size, len(rows), size))
    return np.concatenate([running.summaries_at(data, batch)[:, wanted] for batch in batches])


def updated_summaries(states: IntArray, summaries: FloatArray) -> FloatArray:
    """Return the summaries after one more row with these `states`. A hole neither ends a spell nor lengthens it."""
    after, seen = summaries.copy(), states != HOLE
    after[:, _STEP] += 1
    after[seen, _SPELL] = np.where(summaries[:, _LAST_SEEN] == states + 1, summaries[:, _SPELL] + 1, 1)[seen]
    after[seen, _LAST_SEEN] = states[seen] + 1
    return after


@dataclass(frozen=True)
class RegressionTerms:
    """The columns of the design. `spell` and `step` are None for a term that is not in the model."""

    codings: Annotated[tuple[CovariateCoding, ...], NotSaved]
    spell: Standardisation | None
    step: Standardisation | None
    # The latest position that was fitted; later ones count as this, or the odds would grow for ever.
    last_step: int

    @classmethod
    def learn(
        cls, codings: Sequence[CovariateCoding], summaries: FloatArray | None, weights: FloatArray, *, spell: bool,
        step: bool,
    ) -> "RegressionTerms":  # fmt: skip
        """Learn the scaling from the fitted rows' `summaries`, which are needed only for `spell` or `step`."""
        if summaries is None:
            return cls(tuple(codings), None, None, 0)
        return cls(
            tuple(codings),
            Standardisation.of(_log_spells(summaries), weights) if spell else None,
            Standardisation.of(_positions(summaries), weights) if step else None,
            int(_positions(summaries).max()),
        )

    @property
    def needs_summaries(self) -> bool:
        return self.spell is not None or self.step is not None

    def _of_the_past(self) -> dict[str, Standardisation]:
        return {
            name: one for name, one in (("log(spell)", self.spell), ("step", self.step)) if one is not None
        }

    @property
    def names(self) -> list[str]:
        """The name of each column. A category has one for each level after its first."""
        return [INTERCEPT, *(feature.name for feature in features_of(self.codings)), *self._of_the_past()]

    @property
    def sources(self) -> list[str]:
        """The covariate behind each column, or else the column's own name."""
        covariates = (self.codings[feature.covariate].name for feature in features_of(self.codings))
        return [INTERCEPT, *covariates, *self._of_the_past()]

    def units(self) -> tuple[FloatArray, FloatArray]:
        """Return each column's centre and scale in the user's units."""
        scalings: list[Feature | Standardisation] = [
            *features_of(self.codings),
            *self._of_the_past().values(),
        ]
        return np.array([0.0, *(one.center for one in scalings)]), np.array(
            [1.0, *(one.scale for one in scalings)]
        )

    def design(self, data: Coded, rows: IntArray, summaries: FloatArray | None) -> FloatArray:
        """Return the standardised (rows, columns) design, with NaN where a covariate is missing."""
        columns = [np.ones(len(rows)), *data.features_at(rows)]
        if summaries is not None and self.spell is not None:
            columns.append(self.spell.apply(_log_spells(summaries)))
        if summaries is not None and self.step is not None:
            columns.append(self.step.apply(np.minimum(_positions(summaries), self.last_step)))
        return np.array(columns).T
