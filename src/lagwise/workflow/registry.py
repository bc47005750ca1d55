"""The estimators by name. Each is imported only when asked for."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lagwise.models.base.estimator import SequenceModel

ESTIMATOR_HOMES = {
    "AutoChain": "workflow.auto_chain",
    "ContextTree": "models.trees.context_tree",
    "CovariateContextTree": "models.trees.covariate_tree",
    "LagClassifier": "models.baselines.lag_classifier",
    "MTD": "models.mixtures.mtd",
    "MarkovChain": "models.baselines.markov_chain",
    "MultivariateMarkovChain": "models.mixtures.multivariate",
    "SeriesBySeries": "workflow.series_by_series",
    "SparseMTD": "models.mixtures.sparse_mtd",
    "SparseMarkovChain": "models.baselines.sparse_chain",
    "TensorMarkovChain": "models.tensor.estimator",
}

SHORT_NAMES = {
    "auto": "AutoChain",
    "tree": "ContextTree",
    "chain": "MarkovChain",
    "mtd": "MTD",
    "sparse-mtd": "SparseMTD",
    "multivariate": "MultivariateMarkovChain",
    "tensor": "TensorMarkovChain",
    "sparse-chain": "SparseMarkovChain",
    "logit": "LagClassifier",
}


def estimator_class(name: str) -> "type[SequenceModel]":
    return getattr(import_module(f"lagwise.{ESTIMATOR_HOMES[name]}"), name)


def class_for(short_name: str, has_covariates: bool) -> "type[SequenceModel]":
    """The estimator behind a model name of the command line."""
    if short_name == "tree" and has_covariates:
        return estimator_class("CovariateContextTree")
    return estimator_class(SHORT_NAMES[short_name])
