"""Open a saved model."""

import os
from typing import Any

from lagwise.errors import LagwiseError
from lagwise.models.base.documents import DamagedModelError, read_document
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.protocol import from_record
from lagwise.registry import ESTIMATOR_HOMES, estimator_class


def model_from(fields: Fields) -> SequenceModel:
    return from_record(estimator_class(fields.text("estimator", list(ESTIMATOR_HOMES))), fields)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model written by `save`. Every value is checked, and nothing in the file is run."""
    try:
        return model_from(Fields(read_document(path)))
    except (DamagedModelError, RecursionError) as fault:
        raise LagwiseError(
            f"{str(path)!r} cannot be loaded: {fault}. Restore it from a copy, or fit and save the model again."
        ) from None
