"""Unpickle an estimator.

A pickle holds the estimator's name, its arguments and the same versioned record as a saved file (see
`layers.saving`). So it names no internal class, and classes can move without breaking old pickles.
"""

from typing import Any

from lagwise.errors import LagwiseError
from lagwise.models.base.documents import FORMAT_VERSION, unpack
from lagwise.models.base.fields import Fields
from lagwise.registry import estimator_class


def restore(version: int, estimator: str, arguments: dict[str, Any], record: Any) -> Any:
    """Every pickle calls this function, so its name, module and arguments are fixed for good."""
    if version > FORMAT_VERSION:
        raise LagwiseError(f"This pickle has format version {version}, which is too new. Upgrade lagwise.")
    kind = estimator_class(estimator)
    return kind(**arguments) if record is None else kind._from_record(Fields(unpack(record)))
