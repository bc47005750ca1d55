"""What the tests of the data layer share."""

import io
from itertools import pairwise

import lagwise as lw


def read(content, **keywords):
    """Read text or bytes as if they were a file with no name."""
    return lw.read(io.BytesIO(content.encode() if isinstance(content, str) else content), **keywords)


def values(data, name=None):
    """One column in the user's row order, with None where it is missing. By default, the first state."""
    frame = data.to_frame()
    column = frame.iloc[:, 0] if name is None else frame[name]
    return [None if value is None or value != value else value for value in column.tolist()]


def timeline(data):
    """The states of each sequence in time order, holes included."""
    series, offsets = data._contents.series[0], data._contents.timeline.offsets
    labels = [None if code < 0 else series.labels[code] for code in series.codes]
    return [labels[start:stop] for start, stop in pairwise(offsets)]
