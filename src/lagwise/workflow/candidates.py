"""The models that a comparison tries."""

from collections.abc import Mapping
from typing import Any

from sklearn.base import clone

from lagwise.data.assembly import Contents
from lagwise.data.columns import is_collection
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.estimator import SequenceModel
from lagwise.workflow.registry import PLAIN_TREE, SHORT_NAMES, YARDSTICKS, model_named
from lagwise.workflow.series_by_series import SeriesBySeries

FAMILIES = (
    "chain",
    "tree",
    PLAIN_TREE,
    "sparse-chain",
    "mtd",
    "sparse-mtd",
    "logit",
    "tensor",
    "multivariate",
)

_MOST_ROWS_BY_DEFAULT = {"tensor": 60_000}
_LOOK_BACK = ("max_lag", "max_depth", "max_order", "order", "lags")

Candidates = dict[str, SequenceModel | str]
"""By name: an unfitted estimator, or the reason why it is left out."""


def _named(name: str, contents: Contents, max_lag: int | None) -> SequenceModel:
    model = model_named(name, bool(contents.covariates))
    if max_lag is not None and name not in YARDSTICKS:
        model.set_params(**{next(key for key in _LOOK_BACK if key in model.get_params()): max_lag})
    return model


def _defaults(contents: Contents, max_lag: int | None) -> Candidates:
    found: Candidates = {}
    for name in FAMILIES:
        if name == PLAIN_TREE and not contents.covariates:
            continue
        if name == "multivariate" and len(contents.series) == 1:
            found[name] = "It needs several series."
        elif contents.timeline.offsets[-1] * len(contents.series) > _MOST_ROWS_BY_DEFAULT.get(
            name, float("inf")
        ):
            found[name] = "It is slow on this many rows. Name it in models= to include it."
        else:
            found[name] = _named(name, contents, max_lag)
    return found


def _listed(models: Any, contents: Contents, max_lag: int | None) -> Candidates:
    if not isinstance(models, Mapping) and not is_collection(models):
        models = [models]
    short = {long: name for name, long in SHORT_NAMES.items()} | {"CovariateContextTree": "covariate-tree"}
    found: Candidates = {}
    for given, model in (
        models.items() if isinstance(models, Mapping) else ((None, model) for model in models)
    ):
        if not isinstance(model, str | SequenceModel):
            raise LagwiseError(f"models must hold names or lagwise estimators; got {brief(model)}.")
        default = model if isinstance(model, str) else short.get(type(model).__name__, type(model).__name__)
        name = stem = str(default if given is None else given)
        copies = 1
        while name in found:
            copies += 1
            name = f"{stem}-{copies}"
        found[name] = _named(model, contents, max_lag) if isinstance(model, str) else clone(model)
    return found


def candidates_for(
    models: Any, contents: Contents, max_lag: int | None, initial: str, seed: int
) -> Candidates:
    """The yardsticks, then every family or the user's list. A family for one series takes each in turn."""
    found: Candidates = {name: _named(name, contents, None) for name in YARDSTICKS}
    found |= _defaults(contents, max_lag) if models is None else _listed(models, contents, max_lag)
    for name, model in found.items():
        if isinstance(model, str):
            continue
        if model.get_params().get("random_state", 0) is None:
            model.set_params(random_state=seed)
        if initial != "auto":
            model.set_params(initial=initial)
        if len(contents.series) > 1 and not model._multivariate:
            found[name] = SeriesBySeries(model)
    return found
