"""Read sequences from a file."""

import os
from dataclasses import replace
from typing import Any

import pandas as pd

from lagwise.data.assembly import assemble
from lagwise.data.columns import Table
from lagwise.data.layout import Layout
from lagwise.data.sequences import Sequences


def read(path: str | os.PathLike[str], **keywords: Any) -> Sequences:
    """Read a CSV file. The keywords are those of `Sequences.from_frame`."""
    contents = assemble(Table(pd.read_csv(path)), Layout.of(**keywords))
    return Sequences._of(replace(contents, notes=("Read as CSV.", *contents.notes)))
