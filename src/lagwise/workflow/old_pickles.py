"""Open a pickle that holds fitted trees from another version of scikit-learn, for `load(allow_pickle=True)`.

Pickles from lagwise 0.1 and 0.2 kept the fitted scikit-learn object of a forest or of boosting, beside the plain
arrays that predict. The private classes inside that object change between releases of scikit-learn, and
`pickle.load` then fails. Here they are read into placeholders, which are dropped with the object that holds them.
"""

import io
import os
import pickle
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from sklearn.exceptions import InconsistentVersionWarning

from lagwise.errors import LagwiseError, brief

# The modules of the classes that occur only inside fitted trees and boosting.
_FITTED_INTERNALS = (
    "sklearn.tree._tree",
    "sklearn.ensemble._hist_gradient_boosting.binning",
    "sklearn.ensemble._hist_gradient_boosting.predictor",
    "sklearn._loss",
    "_loss",
)
# What unpickling raises when a class has changed or the file is damaged.
_FAULTS = (TypeError, ValueError, LookupError, AttributeError, ImportError, EOFError, pickle.UnpicklingError)


class _Placeholder:
    """Takes the place of one of scikit-learn's private objects. It accepts any state, and cannot be pickled."""

    def __init__(self, *arguments: Any) -> None:
        """Ignore the arguments of the real class."""

    def __setstate__(self, state: Any) -> None:
        """Ignore the state of the real object."""

    def __reduce__(self) -> NoReturn:
        raise LagwiseError(
            "This pickle predicts through a scikit-learn classifier that the installed scikit-learn cannot read. "
            "Open it with the version of scikit-learn that wrote it, or fit the model again."
        )


class _SkippingUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.startswith(_FITTED_INTERNALS):
            return _Placeholder
        return super().find_class(module, name)


def unpickle_without_fitted_trees(raw: bytes) -> Any:
    """Unpickle `raw`, leaving out the fitted scikit-learn objects that its models do not need to predict."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)  # of the very objects that are dropped
        with_placeholders = _SkippingUnpickler(io.BytesIO(raw)).load()
    # A model's new pickle holds only what it needs, so a placeholder that is still reached raises its error.
    return pickle.loads(pickle.dumps(with_placeholders))


def is_pickle(path: str | os.PathLike[str]) -> bool:
    """Say whether a file starts as every pickle of protocol 2 or later does. False if it cannot be read."""
    try:
        with Path(path).open("rb") as file:
            return file.read(1) == pickle.PROTO
    except OSError:
        return False


def unpickle(path: str | os.PathLike[str]) -> Any:
    """Unpickle a file as it is if that works, and otherwise without its fitted trees."""
    raw = Path(path).read_bytes()
    with suppress(*_FAULTS):
        return pickle.loads(raw)
    try:
        return unpickle_without_fitted_trees(raw)
    except LagwiseError:
        raise
    except _FAULTS as fault:
        raise LagwiseError(
            f"The pickle {str(path)!r} cannot be read: {brief(fault, 200)}. Restore it from a copy, or open it "
            "with the versions of the packages that wrote it and call save."
        ) from fault
