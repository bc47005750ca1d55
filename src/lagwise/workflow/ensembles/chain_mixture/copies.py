"""Merge identical sequences into counts. A panel of short sequences has few distinct ones."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lagwise.arrays import IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.models.base.paths.distinct import distinct_lines
from lagwise.workflow.ensembles.chain_mixture.membership import design_at


def distinct_sequences(data: Coded) -> tuple[Coded, IntArray]:
    """The distinct sequences, and which of them each sequence is. Sampling weights are never added up."""
    lengths = np.diff(data.offsets)
    if data.sampled or len(lengths) == 1:
        return data, np.arange(len(lengths))
    steps = np.arange(data.n_rows) - np.repeat(data.offsets[:-1], lengths)
    marks = pd.util.hash_array(steps * (data.n_states[0] + 1) + data.y + 2)
    if data.repeats is not None:
        marks = pd.util.hash_array(marks + data.repeats.view(np.uint64))
    # Two sequences in 2^64 share a sum of hashes by chance.
    sums = np.diff(np.append(np.uint64(0), marks.cumsum())[data.offsets])
    design = design_at(data, np.minimum(data.offsets[:-1], data.n_rows - 1))
    firsts, kinds = distinct_lines(sums, design.T)
    if len(firsts) == len(kinds):
        return data, kinds
    rows = joined_ranges(data.offsets[firsts], data.offsets[firsts + 1])
    merged = replace(
        data,
        codes=data.codes.take(rows, axis=1),
        offsets=offsets_of(lengths[firsts]),
        weights=np.bincount(kinds, data.weights).astype(np.float64),
        values=data.values.take(rows, axis=1),
        repeats=None if data.repeats is None else data.repeats[rows],
        clock=None,
    )
    return merged, kinds
