"""Open a saved model of any family. It is here, above `models`, because ensembles are saved too."""

import os
from typing import Any

from lagwise.errors import LagwiseError
from lagwise.models.base.documents import DamagedModelError, read_document
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.protocol import from_record
from lagwise.registry import ESTIMATOR_HOMES, estimator_class
from lagwise.workflow.old_pickles import is_pickle, unpickle


def model_from(fields: Fields) -> SequenceModel:
    """Make the estimator that a saved record names."""
    return from_record(estimator_class(fields.text("estimator", list(ESTIMATOR_HOMES))), fields)


def load(path: str | os.PathLike[str], *, allow_pickle: bool = False) -> Any:
    """Read a model that `save` wrote, in this or any earlier version. Every value is checked, and nothing is run.

    Parameters
    ----------
    path
        The JSON file.
    allow_pickle
        Also read a pickle, even one whose forest or boosting the installed scikit-learn can no longer open.
        A pickle can run any code, so allow it only for a file that you trust.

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
    if allow_pickle and is_pickle(path):
        return unpickle(path)
    try:
        return model_from(Fields(read_document(path)))
    except (DamagedModelError, RecursionError) as fault:
        remedy = "Restore it from a copy, or fit and save the model again."
        if is_pickle(path):
            remedy = "It seems to be a pickle. If you trust it, use lagwise.load(path, allow_pickle=True)."
        raise LagwiseError(f"{str(path)!r} cannot be loaded: {fault}. {remedy}") from None
