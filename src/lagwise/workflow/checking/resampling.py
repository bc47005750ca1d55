"""Refit a model on resampled data, for `bootstrap` and `occupancy`.

Blocks and sequences are resampled by halves: a refit gets a random half of them, each once. An estimate from
a half varies about the full one just as under the usual draws with replacement (Hartigan, "Using subsample values
as typical values"). But those repeat rows, which doubles every chance pattern, and selection then finds long
memory in pure noise.

`Contents` are data as they were read, before coding, and a `ModelOnData` is a fitted model with its data. A half
is made by weights: the other sequences get the weight 0, or the other rows get `repeats`, a weight per row, of 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from sklearn.base import clone

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.variables import StateSeries
from lagwise.data.limits import check_memory
from lagwise.data.sequences import Sequences
from lagwise.data.tables.contents import Contents
from lagwise.display.progress import progress
from lagwise.errors import LagwiseError, silenced, warn
from lagwise.models.base.arguments import check_integer
from lagwise.numerics.dependence import Clusters, copies_of_sequences
from lagwise.numerics.parallel import task_map
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.comparing.splitting import fold_weights, has_counts, is_panel, keeping_weight_kind

Result = TypeVar("Result")


def _as_fitted(contents: Contents) -> Contents:
    """Return the data with their weights declared as the kind that a fit takes them for."""
    if contents.weights is None or contents.has_sampling_weights:
        return keeping_weight_kind(contents)
    return replace(contents, weight_kind="counts")


def _with_copies_apart(contents: Contents) -> Contents:
    """Make each counted copy a sequence of its own, so that it can be simulated or cut by itself."""
    if contents.weights is None or not has_counts(contents):
        return contents
    offsets, copies = contents.timeline.offsets, np.ceil(contents.weights).astype(np.int64)
    n_rows = float(np.diff(offsets).astype(np.float64) @ copies)
    # This is a rough size: one number per series, two per covariate, and four to spare.
    bytes_per_row = 8.0 * (4 + len(contents.series) + 2 * len(contents.covariates))
    check_memory(bytes_per_row * n_rows, "Spelling out the counts", "Use method='sequence'.")
    apart = contents.spans(np.repeat(offsets[:-1], copies), np.repeat(offsets[1:], copies))
    return replace(apart, weights=np.repeat(contents.weights / np.maximum(copies, 1), copies))


def _half_of_blocks(n_rows: int, length: int, generator: np.random.Generator) -> FloatArray:
    """Return 1 for the rows of a random half of the blocks, whose edges are random too, and 0 for the others.

    Blocks are never glued together: a drawn row keeps its real past, so no transition is invented.
    """
    # The blocks start at a random row, and wrap round the end.
    shifted_rows = (np.arange(n_rows) + generator.integers(n_rows)) % n_rows
    blocks = shifted_rows // length
    # Every other block of a random order is drawn. A coin says which, as their number may be odd.
    ranks = generator.permutation(blocks.max() + 1)
    drawn = (ranks + generator.integers(2)) % 2
    return drawn[blocks].astype(np.float64)


@dataclass(frozen=True)
class Resampler:
    """Refits one model to resampled versions of its data, by a `method` of `bootstrap`."""

    whole: ModelOnData
    method: str
    block_length: int

    @classmethod
    def of(cls, applied: ModelOnData, method: str = "auto", block_length: int | None = None) -> "Resampler":
        """Settle the method and the length of a block, from the user's arguments."""
        contents = _as_fitted(applied.contents)
        if method == "auto":
            method = "sequence" if is_panel(contents) else "block"
        n_sequences = len(applied.data.offsets) - 1
        if method == "sequence" and n_sequences < 2:
            raise LagwiseError("method='sequence' needs several sequences. Use 'block' or 'model' for one.")
        if method == "model" and (applied.model.has_exact_times or applied.data.censored is not None):
            raise LagwiseError(
                "method='model' draws new states at the data's own times, which cannot give exact times of entry or "
                "censored labels. Use 'sequence' or 'block'."
            )
        data = Sequences._of(contents if method == "sequence" else _with_copies_apart(contents))
        whole = ModelOnData.of(applied.model.estimator, data)
        if block_length is None:
            # With the square root, both the length of the blocks and their number grow with the data.
            return cls(whole, method, round(whole.data.n_rows**0.5))
        longest = max(whole.data.n_rows // 2, 1)
        return cls(whole, method, check_integer("block_length", block_length, 1, longest))

    def _resampled(self, generator: np.random.Generator) -> Contents:
        """Draw one data set. It has the model's own states, so cut points stay fixed."""
        whole = self.whole
        codes = whole.simulated(generator) if self.method == "model" else whole.data.codes
        pairs = zip(whole.model.schema.series, codes, strict=True)
        series = tuple(StateSeries(one.name, own, one.labels, cuts=one.cuts) for one, own in pairs)
        if (
            censored := whole.data.censored
        ) is not None:  # censored labels are coded as holes, so put them back
            alphabet = whole.model.schema.series[0]
            recorded = np.where(censored == HOLE, codes[0], len(alphabet.labels) + censored).astype(np.int32)
            series = (StateSeries(alphabet.name, recorded, (*alphabet.labels, *alphabet.censored)),)
        contents = replace(whole.contents, series=series)
        if self.method == "block":
            return replace(contents, repeats=_half_of_blocks(whole.data.n_rows, self.block_length, generator))
        if self.method == "sequence":
            halves = fold_weights(contents, 2, generator)  # the sequences' weights in each of two folds
            return replace(contents, weights=halves[0])
        return contents

    def _refit(
        self, measure: Callable[[Any], Result], generator: np.random.Generator
    ) -> Result | LagwiseError:
        estimator = clone(self.whole.model.estimator)
        if "random_state" in estimator.get_params():
            estimator.set_params(random_state=int(generator.integers(2**31)))
        try:
            return measure(estimator.fit(Sequences._of(self._resampled(generator))))
        except LagwiseError as error:
            return error

    def refits(
        self, measure: Callable[[Any], Result], n: int, generator: np.random.Generator, n_jobs: int | None
    ) -> list[Result]:
        """Refit `n` times, selection included, and `measure` each refit. Failures are left out, with a warning."""
        with silenced(), progress("Refits", n) as advance:
            results = task_map(partial(self._refit, measure), generator.spawn(n), n_jobs, advance)
        failures = [result for result in results if isinstance(result, LagwiseError)]
        if len(failures) > n - 2:  # a spread needs two refits
            raise LagwiseError(f"The refits failed: {failures[0]}")
        if failures:
            warn(f"{len(failures):,} of {n:,} refits failed and are left out. The first: {failures[0]}")
        return [result for result in results if not isinstance(result, LagwiseError)]

    def units(self, rows: IntArray) -> Clusters:
        """Group `rows` into the units that the method takes to be independent: sequences, blocks or single rows."""
        sequences = self.whole.data.sequence_of(rows)
        keys = {"sequence": sequences, "block": rows // self.block_length, "model": rows}[self.method]
        _, firsts, ids = np.unique(keys, return_index=True, return_inverse=True)
        if self.method == "sequence":
            return Clusters(ids, copies_of_sequences(self.whole.data)[sequences[firsts]], by_sequence=True)
        return Clusters(ids, np.ones(len(firsts)), by_sequence=False)
