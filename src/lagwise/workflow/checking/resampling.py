"""The data sets that a bootstrap refits on.

Blocks and sequences are resampled by halves: a refit gets a random half of them, each once. An estimate from
a half varies about the full one just as under the usual draws with replacement. But those repeat rows, which
doubles every chance pattern, and selection then finds long memory in pure noise.
"""

from dataclasses import replace

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.variables import StateSeries
from lagwise.data.limits import check_memory
from lagwise.data.tables.assembly import Contents
from lagwise.numerics.dependence import Clusters
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.comparing.splitting import fold_weights, has_counts, keeping_weight_kind


def as_fitted(contents: Contents) -> Contents:
    """With the kind of weight that a fit takes them for."""
    if contents.weights is None or contents.has_sampling_weights:
        return keeping_weight_kind(contents)
    return replace(contents, weight_kind="counts")


def with_copies_apart(contents: Contents) -> Contents:
    """Each counted copy as a sequence of its own, so that it can be simulated or cut by itself."""
    if contents.weights is None or not has_counts(contents):
        return contents
    offsets, copies = contents.timeline.offsets, np.ceil(contents.weights).astype(np.int64)
    width = 8.0 * (4 + len(contents.series) + 2 * len(contents.covariates))
    check_memory(
        width * float(np.diff(offsets) * 1.0 @ copies), "Spelling out the counts", "Use method='sequence'."
    )
    apart = contents.spans(np.repeat(offsets[:-1], copies), np.repeat(offsets[1:], copies))
    return replace(apart, weights=np.repeat(contents.weights / np.maximum(copies, 1), copies))


def half_of_blocks(n_rows: int, length: int, generator: np.random.Generator) -> FloatArray:
    """1 for the rows of a random half of the blocks, whose edges are random too.

    Blocks are never glued together: a drawn row keeps its real past, so no transition is invented.
    """
    blocks = (np.arange(n_rows) + generator.integers(n_rows)) % n_rows // length
    drawn = (generator.permutation(blocks.max() + 1) + generator.integers(2)) % 2
    return drawn[blocks].astype(np.float64)


def resampled(applied: ModelOnData, method: str, length: int, generator: np.random.Generator) -> Contents:
    """A data set in the model's own states, so that cut points stay fixed."""
    contents, data = applied.contents, applied.data
    codes = applied.simulated(generator) if method == "model" else data.codes
    pairs = zip(applied.model._schema.series, codes, strict=True)
    contents = replace(
        contents, series=tuple(StateSeries(one.name, own, one.labels, cuts=one.cuts) for one, own in pairs)
    )
    if method == "block":
        return replace(contents, repeats=half_of_blocks(data.n_rows, length, generator))
    return (
        replace(contents, weights=fold_weights(contents, 2, generator)[0])
        if method == "sequence"
        else contents
    )


def units_of(data: Coded, rows: IntArray, method: str, length: int) -> Clusters:
    """The groups of `rows` that the method takes to be independent."""
    owners = data.sequence_of(rows)
    keys = {"sequence": owners, "block": rows // length, "model": rows}[method]
    _, first, ids = np.unique(keys, return_index=True, return_inverse=True)
    counted = data.weights is not None and not data.sampled and method == "sequence"
    copies = data.weights[owners[first]] if counted and data.weights is not None else np.ones(len(first))
    return Clusters(ids, copies, method == "sequence")
