"""The estimators by name. Each is imported only when asked for."""

from importlib import import_module
from typing import TYPE_CHECKING

from lagwise.errors import LagwiseError, brief, did_you_mean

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

YARDSTICKS = {"independence": 0, "first-order": 1}
"""Chains of these orders are in every comparison."""

PLAIN_TREE = "tree-no-covariates"


def estimator_class(name: str) -> "type[SequenceModel]":
    return getattr(import_module(f"lagwise.{ESTIMATOR_HOMES[name]}"), name)


def model_named(name: str, has_covariates: bool) -> "SequenceModel":
    """The estimator behind a name of the command line or of a comparison."""
    if name in YARDSTICKS:
        return estimator_class("MarkovChain")(order=YARDSTICKS[name])
    if name == PLAIN_TREE:
        return estimator_class("ContextTree")()
    if name not in SHORT_NAMES:
        raise LagwiseError(f"There is no model {brief(name)}. {did_you_mean(name, SHORT_NAMES)}")
    return estimator_class(
        "CovariateContextTree" if name == "tree" and has_covariates else SHORT_NAMES[name]
    )()
