"""Open a saved model of any family. It is here, above `models`, because ensembles are saved too."""

import os
from typing import Any

from lagwise.errors import LagwiseError
from lagwise.models.base.documents import DamagedModelError, read_document
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.protocol import from_record
from lagwise.registry import ESTIMATOR_HOMES, estimator_class


def model_from(fields: Fields) -> SequenceModel:
    """Make the estimator that a saved record names."""
    return from_record(estimator_class(fields.text("estimator", list(ESTIMATOR_HOMES))), fields)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` wrote, in this or any earlier version. Every value is checked, and nothing is run.

    Parameters
    ----------
    path
        The JSON file.

    Returns
    -------
    estimator
        The fitted model, of the class that was saved.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import lagwise as lw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.json")
    ...     lw.MarkovChain(2).fit("abaabbab" * 5).save(path)
    ...     lw.load(path).lags_
    [1, 2]
    """
    try:
        return model_from(Fields(read_document(path)))
    except (DamagedModelError, RecursionError) as fault:
        raise LagwiseError(
            f"{str(path)!r} cannot be loaded: {fault}. Restore it from a copy, or fit and save the model again."
        ) from None
