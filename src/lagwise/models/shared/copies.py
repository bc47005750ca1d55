"""Merge the identical sequences of a panel into one each, with a count weight.

A large panel of short sequences has few distinct ones. Mixtures and hidden chains pass over their data hundreds
of times, so they fit these instead, and get the same estimates.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lagwise.arrays import IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded


def distinct_sequences(data: Coded, covariates: Sequence[int]) -> tuple[Coded, IntArray]:
    """Return the distinct sequences, without their times, and which of them each sequence is.

    Sequences are the same if their states are, and the `covariates` at these places. Sampling weights cannot be
    added up, so such data are returned as they are.
    """
    lengths = np.diff(data.offsets)
    if data.sampled or len(lengths) == 1:
        return data, np.arange(len(lengths))
    hashes = pd.util.hash_array(np.arange(data.n_rows) - np.repeat(data.offsets[:-1], lengths) + 1)
    columns = [*data.codes, *(data.values[place] for place in covariates)]
    for column in columns if data.repeats is None else [*columns, data.repeats]:
        hashes = pd.util.hash_array(hashes + column.astype(np.float64).view(np.uint64))
    # Two different sequences share a sum of hashes with probability 2^-64.
    kinds = pd.factorize(np.diff(np.append(np.uint64(0), hashes.cumsum())[data.offsets]))[0]
    firsts = np.unique(kinds, return_index=True)[1]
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
