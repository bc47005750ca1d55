"""What the tests of the data layer share."""

import io
import warnings
from itertools import pairwise

import pyarrow as pa
import pytest

import lagwise as lw
from lagwise.cli import main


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


def warned(job):
    """The result of a job, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = job()
    return result, [str(one.message) for one in caught if issubclass(one.category, lw.LagwiseWarning)]


def as_parquet(frame):
    file = io.BytesIO()
    frame.to_parquet(file, index=False)
    return file.getvalue()


WAYS_IN = {
    "pandas": lambda frame, **keywords: lw.Sequences.from_frame(frame, **keywords),
    "dict": lambda frame, **keywords: lw.Sequences.from_frame(frame.to_dict("list"), **keywords),
    "arrow": lambda frame, **keywords: lw.Sequences.from_frame(pa.table(frame), **keywords),
    "csv": lambda frame, **keywords: read(frame.to_csv(index=False), **keywords),
    "semicolons": lambda frame, **keywords: read(frame.to_csv(index=False, sep=";", decimal=","), **keywords),
    "parquet": lambda frame, **keywords: read(as_parquet(frame), **keywords),
    "jsonl": lambda frame, **keywords: read(frame.to_json(orient="records", lines=True), **keywords),
}
every_way_in = pytest.mark.parametrize("take", WAYS_IN.values(), ids=WAYS_IN)


def command(arguments):
    with pytest.raises(SystemExit) as exit:
        main(arguments)
    return exit.value.code
