"""The models that a comparison tries."""

from collections.abc import Mapping
from typing import Any

from sklearn.base import clone

from lagwise.data.tables.assembly import Contents
from lagwise.data.tables.columns import is_collection
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.estimator import SequenceModel
from lagwise.registry import FAMILIES, WITHOUT_COVARIATES, YARDSTICKS, family_named, model_named
from lagwise.workflow.comparing.splitting import is_panel
from lagwise.workflow.ensembles.series_by_series import SeriesBySeries

Candidates = dict[str, SequenceModel | str]
"""By name: an unfitted estimator, or the reason why it is left out."""


def _named(name: str, contents: Contents, max_lag: int | None) -> SequenceModel:
    model = model_named(name, bool(contents.covariates))
    look_back = family_named(name, bool(contents.covariates)).look_back
    if max_lag is not None and look_back and name not in YARDSTICKS:
        model.set_params(**{look_back: max_lag})
    return model


def _defaults(contents: Contents, max_lag: int | None, race: bool) -> Candidates:
    found: Candidates = {}
    # A family's limit is for two states. In a race, rows with more count for more.
    size = contents.timeline.offsets[-1] * sum(
        max(len(one.labels) / 2, 1) if race else 1 for one in contents.series
    )
    for _, name in sorted((family.rank, name) for name, family in FAMILIES.items() if family.rank):
        family = family_named(name, bool(contents.covariates))
        if family.needs_several_series and len(contents.series) == 1:
            found[name] = "It needs several series."
        elif family.needs_panel and not is_panel(contents):
            found[name] = "It needs many sequences."
        elif size > family.most_rows_by_default:
            found[name] = "It is slow on this many rows. Name it in models= to include it."
        else:
            found[name] = _named(name, contents, max_lag)
        if family.short_name != name:
            found[name + WITHOUT_COVARIATES] = _named(name + WITHOUT_COVARIATES, contents, max_lag)
    return found


def _listed(models: Any, contents: Contents, max_lag: int | None) -> Candidates:
    if not isinstance(models, Mapping) and not is_collection(models):
        models = [models]
    short = {family.estimator: name for name, family in FAMILIES.items()}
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
    models: Any, contents: Contents, max_lag: int | None, initial: str, seed: int, race: bool = False
) -> Candidates:
    """The baselines, then every family or the user's list. A family for one series takes each in turn."""
    found: Candidates = {name: _named(name, contents, None) for name in YARDSTICKS}
    found |= _defaults(contents, max_lag, race) if models is None else _listed(models, contents, max_lag)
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
