"""Which parts of the past, and which outside variables, decide what comes next?

Names are imported on first use, so the command line starts without NumPy or Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lagwise.errors import ConvergenceWarning, DataWarning, LagwiseError, LagwiseWarning
from lagwise.version import __version__

if TYPE_CHECKING:
    from lagwise.data import datasets
    from lagwise.data.files import read
    from lagwise.data.partitions import scan
    from lagwise.data.sequences import Sequences
    from lagwise.models.baselines.lag_classifier import LagClassifier
    from lagwise.models.baselines.markov_chain import MarkovChain
    from lagwise.models.baselines.sparse_chain import SparseMarkovChain
    from lagwise.models.mixtures.mtd import MTD
    from lagwise.models.mixtures.multivariate import MultivariateMarkovChain
    from lagwise.models.mixtures.sparse_mtd import SparseMTD
    from lagwise.models.tensor.estimator import TensorMarkovChain
    from lagwise.models.trees.context_tree import ContextTree
    from lagwise.models.trees.covariate_tree import CovariateContextTree
    from lagwise.workflow.auto_chain import AutoChain
    from lagwise.workflow.checks import check
    from lagwise.workflow.comparison import compare
    from lagwise.workflow.effects import covariate_effects
    from lagwise.workflow.loading import load
    from lagwise.workflow.reporting import report
    from lagwise.workflow.resampling import bootstrap
    from lagwise.workflow.surprises import surprise

__all__ = [
    "MTD",
    "AutoChain",
    "ContextTree",
    "ConvergenceWarning",
    "CovariateContextTree",
    "DataWarning",
    "LagClassifier",
    "LagwiseError",
    "LagwiseWarning",
    "MarkovChain",
    "MultivariateMarkovChain",
    "Sequences",
    "SparseMTD",
    "SparseMarkovChain",
    "TensorMarkovChain",
    "__version__",
    "bootstrap",
    "check",
    "compare",
    "covariate_effects",
    "datasets",
    "load",
    "read",
    "report",
    "scan",
    "surprise",
]

_HOMES = {
    "Sequences": "data.sequences",
    "bootstrap": "workflow.resampling",
    "check": "workflow.checks",
    "compare": "workflow.comparison",
    "covariate_effects": "workflow.effects",
    "load": "workflow.loading",
    "read": "data.files",
    "report": "workflow.reporting",
    "scan": "data.partitions",
    "surprise": "workflow.surprises",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("lagwise.data.datasets")
    if name in _HOMES:
        return getattr(import_module(f"lagwise.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module("lagwise.workflow.registry").estimator_class(name)
    raise AttributeError(f"module 'lagwise' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
