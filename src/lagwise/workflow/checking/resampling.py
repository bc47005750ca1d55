"""The data sets that `bootstrap` and `occupancy` refit on.

Blocks and sequences are resampled by halves: a refit gets a random half of them, each once. An estimate from
a half varies about the full one just as under the usual draws with replacement (Hartigan, "Using subsample values
as typical values"). But those repeat rows, which doubles every chance pattern, and selection then finds long
memory in pure noise.
"""

from dataclasses import replace

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.variables import StateSeries
from lagwise.data.limits import check_memory
from lagwise.data.tables.contents import Contents
from lagwise.numerics.dependence import Clusters, copies_of_sequences
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.comparing.splitting import fold_weights, has_counts, keeping_weight_kind


def as_fitted(contents: Contents) -> Contents:
    """Return the data with their weights declared as the kind that a fit takes them for."""
    if contents.weights is None or contents.has_sampling_weights:
        return keeping_weight_kind(contents)
    return replace(contents, weight_kind="counts")


def with_copies_apart(contents: Contents) -> Contents:
    """Make each counted copy a sequence of its own, so that it can be simulated or cut by itself."""
    if contents.weights is None or not has_counts(contents):
        return contents
    offsets, copies = contents.timeline.offsets, np.ceil(contents.weights).astype(np.int64)
    n_rows = float(np.diff(offsets).astype(np.float64) @ copies)
    bytes_per_row = 8.0 * (4 + len(contents.series) + 2 * len(contents.covariates))
    check_memory(bytes_per_row * n_rows, "Spelling out the counts", "Use method='sequence'.")
    apart = contents.spans(np.repeat(offsets[:-1], copies), np.repeat(offsets[1:], copies))
    return replace(apart, weights=np.repeat(contents.weights / np.maximum(copies, 1), copies))


def half_of_blocks(n_rows: int, length: int, generator: np.random.Generator) -> FloatArray:
    """Return 1 for the rows of a random half of the blocks, whose edges are random too, and 0 for the others.

    Blocks are never glued together: a drawn row keeps its real past, so no transition is invented.
    """
    blocks = (np.arange(n_rows) + generator.integers(n_rows)) % n_rows // length
    drawn = (generator.permutation(blocks.max() + 1) + generator.integers(2)) % 2
    return drawn[blocks].astype(np.float64)


def resampled(applied: ModelOnData, method: str, length: int, generator: np.random.Generator) -> Contents:
    """Draw one data set by a `method` of `bootstrap`. It has the model's own states, so cut points stay fixed."""
    codes = applied.simulated(generator) if method == "model" else applied.data.codes
    pairs = zip(applied.model.schema.series, codes, strict=True)
    series = tuple(StateSeries(one.name, own, one.labels, cuts=one.cuts) for one, own in pairs)
    contents = replace(applied.contents, series=series)
    if method == "block":
        return replace(contents, repeats=half_of_blocks(applied.data.n_rows, length, generator))
    if method == "sequence":
        return replace(contents, weights=fold_weights(contents, 2, generator)[0])
    return contents


def resampling_units(data: Coded, rows: IntArray, method: str, length: int) -> Clusters:
    """Group `rows` into the units that the method takes to be independent: sequences, blocks or single rows."""
    sequences = data.sequence_of(rows)
    keys = {"sequence": sequences, "block": rows // length, "model": rows}[method]
    _, firsts, ids = np.unique(keys, return_index=True, return_inverse=True)
    if method == "sequence":
        return Clusters(ids, copies_of_sequences(data)[sequences[firsts]], by_sequence=True)
    return Clusters(ids, np.ones(len(firsts)), by_sequence=False)
