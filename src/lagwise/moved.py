"""Let pickles of format 1 find the internal classes that they name, wherever those live now.

Such a pickle holds the module and the name of each object within a model. `_MOVED` maps whole modules, and `_RENAMED`
maps single classes. Later pickles name no internal class (see `models.base.pickling`), so only the classes that
format 1 could hold need an entry. `lagwise/__init__.py` installs the import hook.
"""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "data.assembly": "data.tables.assembly",
    "data.binning": "data.coding.binning",
    "data.coded": "data.coding.coded",
    "data.datasets": "datasets",
    "data.schema": "data.coding.schema",
    "data.timeline": "data.time.timeline",
    "data.variables": "data.coding.variables",
    "models.baselines.borrowed": "models.lag_classifier.sklearn_classifiers",
    "models.baselines.chain_record": "models.shared.chains.fitted",
    "models.baselines.clustering": "models.sparse_chain.clustering",
    "models.baselines.counts": "models.shared.chains.counts",
    "models.baselines.design": "models.lag_classifier.design",
    "models.baselines.lag_classifier": "models.lag_classifier.estimator",
    "models.baselines.lag_record": "models.lag_classifier.fitted",
    "models.baselines.long_run": "models.shared.chains.long_run",
    "models.baselines.markov_chain": "models.markov_chain.estimator",
    "models.baselines.orders": "models.shared.chains.orders",
    "models.baselines.scorers": "models.lag_classifier.scorers",
    "models.baselines.smoothing": "models.shared.chains.smoothing",
    "models.baselines.sparse_chain": "models.sparse_chain.estimator",
    "models.mixtures.mtd": "models.mtd.estimator",
    "models.mixtures.multivariate.equation": "models.multivariate.equation",
    "models.mixtures.multivariate.estimator": "models.multivariate.estimator",
    "models.mixtures.multivariate.fitting": "models.multivariate.estimation.fitting",
    "models.mixtures.multivariate.inference": "models.multivariate.inference.on_demand",
    "models.mixtures.multivariate.joint": "models.multivariate.estimation.joint",
    "models.mixtures.multivariate.kernels": "models.multivariate.kernels",
    "models.mixtures.multivariate.probit": "models.multivariate.estimation.probit",
    "models.mixtures.multivariate.sample": "models.multivariate.equation_rows",
    "models.mixtures.multivariate.system": "models.multivariate.fitted",
    "models.mixtures.sparse_mtd": "models.sparse_mtd.estimator",
    "models.mixtures.stepwise": "models.sparse_mtd.fs_step",
    "models.tensor.cells": "models.tensor.occupied_cells",
    "models.tensor.diagnostics": "models.tensor.sampling.diagnostics",
    "models.tensor.trace": "models.tensor.sampling.trace",
    "models.tensor.hard_draws": "models.tensor.hard.draws",
    "models.tensor.posterior": "models.tensor.fitted",
    "models.tensor.soft_draws": "models.tensor.soft.draws",
    "models.trees.context_model": "models.context_tree.fitted",
    "models.trees.context_results": "models.context_tree.summary",
    "models.trees.context_tree": "models.context_tree.estimator",
    "models.trees.covariate_fit": "models.covariate_tree.fitted",
    "models.trees.covariate_tree": "models.covariate_tree.estimator",
    "models.trees.leaves": "models.covariate_tree.leaf_fits",
    "models.trees.logit_mixture": "models.covariate_tree.blocks.mixture",
    "models.trees.shape": "models.shared.trees.shape",
    "models.trees.terms": "models.covariate_tree.blocks.terms",
    "workflow.auto_chain": "workflow.ensembles.auto_chain.estimator",
    "workflow.checks": "workflow.checking.checks",
    "workflow.comparison": "workflow.comparing.comparison",
    "workflow.resampling": "workflow.checking.bootstrap",
    "workflow.series_by_series": "workflow.ensembles.series_by_series",
}

# From "module.Class" as a pickle of format 1 spells it, to where the class is now. If that module still exists, it
# must pass the request on, with `__getattr__ = former_names(__name__)`.
_RENAMED: dict[str, str] = {
    "models.baselines.borrowed.Borrowed": "models.lag_classifier.sklearn_classifiers.SklearnScorer",
    "models.baselines.design.Layout": "models.lag_classifier.design.LagLayout",
    "models.baselines.design.Term": "models.lag_classifier.design.LaggedTerm",
    "models.baselines.lag_classifier._State": "models.lag_classifier.estimator.FittedClassifier",
    "models.baselines.scorers.Linear": "models.lag_classifier.scorers.LinearScorer",
    "models.baselines.scorers.Lookup": "models.lag_classifier.scorers.LookupScorer",
    "models.baselines.scorers.Trees": "models.lag_classifier.scorers.TreeScorer",
    "models.trees.context_laws.Edges": "models.context_tree.prediction.WalkEdges",
    "models.trees.context_laws.Laws": "models.context_tree.prediction.NodeDistributions",
    "models.trees.context_laws.Predictor": "models.context_tree.prediction.TreePredictor",
    "models.trees.node_counts.Counts": "models.context_tree.node_counts.NodeCounts",
    "models.trees.scoring.Prior": "models.context_tree.node_scores.TreePrior",
    "models.baselines.counts.Windows": "numerics.windows.Windows",
    "models.baselines.markov_chain._State": "models.markov_chain.fitted.FittedChain",
    "models.baselines.sparse_chain._State": "models.sparse_chain.fitted.FittedClasses",
    "models.mixtures.multivariate.equation.Estimate": "models.multivariate.equation.EquationEstimate",
    "models.mixtures.multivariate.fitting.Fitted": "models.multivariate.estimation.fitting.FittedEquation",
    "models.mixtures.multivariate.fitting.Settings": "models.multivariate.estimation.fitting.EquationSettings",
    "models.mixtures.multivariate.inference.Errors": "models.multivariate.inference.errors.EquationErrors",
    "models.mixtures.multivariate.kernels.Members": "models.multivariate.kernels.RowsByCell",
    "models.mixtures.multivariate.sample.Pasts": "models.multivariate.equation_rows.EquationInputs",
    "models.mixtures.multivariate.sample.Sample": "models.multivariate.equation_rows.EquationRows",
    "models.mixtures.multivariate.system.System": "models.multivariate.fitted.FittedSystem",
    "models.mixtures.estimate.Estimate": "models.shared.mixtures.fitted.FittedMTD",
    "models.mixtures.mixture.Mixture": "models.shared.mixtures.parameters.MTDParameters",
    "models.mixtures.pairwise.Constants": "models.sparse_mtd.pcp_cut_step.BoundConstants",
    "models.mixtures.selection.Selection": "models.sparse_mtd.selection.LagSelection",
    "models.mixtures.sparse_mtd._Findings": "models.sparse_mtd.fitted.SelectionResults",
    "models.mixtures.table.Table": "models.sparse_mtd.transition_table.TransitionTable",
    "models.mixtures.tally.Tally": "numerics.windows.Windows",
    "models.mixtures.uncertainty.Errors": "models.shared.mixtures.standard_errors.MTDErrors",
    "models.tensor.posterior.Posterior": "models.tensor.fitted.TensorPosterior",
    "models.tensor.soft_draws._Values": "models.tensor.soft.draws.SoftParameters",
    "models.trees.terms.Terms": "models.covariate_tree.blocks.terms.LagBlocks",
}


def _find(module: str, name: str) -> Any:
    """What `name` in the module `module` of format 1 has become."""
    old_module = module.removeprefix("lagwise.")
    if f"{old_module}.{name}" in _RENAMED:
        new_module, name = _RENAMED[f"{old_module}.{name}"].rsplit(".", 1)
    elif old_module in _MOVED:
        new_module = _MOVED[old_module]
    else:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(import_module(f"lagwise.{new_module}"), name)


def former_names(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which finds the classes that the module held in format 1."""
    return partial(_find, module)


class MovedModules(MetaPathFinder, Loader):
    """Makes a stand-in for each module of format 1 that no longer exists. Python asks it last, so it hides none."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        if not name.startswith("lagwise."):
            return None
        former = {f"lagwise.{old}" for old in [*_MOVED, *(one.rpartition(".")[0] for one in _RENAMED)]}
        is_folder = any(old.startswith(f"{name}.") for old in former)
        return ModuleSpec(name, self, is_package=is_folder) if is_folder or name in former else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = former_names(module.__name__)
