"""The models that a comparison tries: two baselines, and then the user's list or every family that applies.

Each family says in its `FAMILY` record whether it takes part by default, and on what data. Its `rank` is its place
in the list, or None if it stays out, and `look_back` names the argument that `max_lag` sets. The baselines, called
YARDSTICKS, are independence and a first-order chain. A **race** is the comparison that `AutoChain` runs, which drops
costly and hopeless models early.
"""

from collections.abc import Mapping
from typing import Any

from sklearn.base import clone

from lagwise.data.tables.assembly import Contents
from lagwise.data.tables.columns import is_collection
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.protocol import takes_several_series
from lagwise.registry import FAMILIES, WITHOUT_COVARIATES, YARDSTICKS, family_named, model_named
from lagwise.workflow.comparing.splitting import is_panel
from lagwise.workflow.ensembles.series_by_series import SeriesBySeries

Candidates = dict[str, SequenceModel | str]
"""By name: an unfitted estimator, or the reason why it is left out."""

_OF_VISITS = {family.estimator for family in FAMILIES.values() if family.needs_visits}


def _named(name: str, contents: Contents, max_lag: int | None) -> SequenceModel:
    """Make the estimator with this short name. The baselines keep their order, whatever `max_lag` is."""
    model = model_named(name, bool(contents.covariates))
    look_back = family_named(name, bool(contents.covariates)).look_back
    if max_lag is not None and look_back and name not in YARDSTICKS:
        model.set_params(**{look_back: max_lag})
    return model


def _time_kind(contents: Contents) -> str | None:
    """Return whether the times are those of steps, events or visits, or None if there are none."""
    return None if contents.timeline.clock is None else contents.timeline.clock.kind


def _defaults(contents: Contents, max_lag: int | None, race: bool) -> Candidates:
    """List the families that take part by default, simplest first."""
    found: Candidates = {}
    # A family's limit is in rows of one series. In a race, a series with more than two states counts for more.
    n_series = sum(max(len(one.labels) / 2, 1) for one in contents.series) if race else len(contents.series)
    size = contents.timeline.offsets[-1] * n_series
    for _, name in sorted((family.rank, name) for name, family in FAMILIES.items() if family.rank):
        family = family_named(name, bool(contents.covariates))
        if family.needs_visits and _time_kind(contents) not in ("visit", "event"):
            continue
        if family.needs_several_series and len(contents.series) == 1:
            found[name] = "It needs several series."
        elif family.needs_panel and not is_panel(contents):
            found[name] = "It needs many sequences."
        elif size > family.most_rows_by_default:
            found[name] = "It is slow on this many rows. Name it in models= to include it."
        else:
            found[name] = _named(name, contents, max_lag)
        # Where the data have covariates, a family that takes them may answer to this name. The plain one runs too.
        if family.short_name != name:
            found[name + WITHOUT_COVARIATES] = _named(name + WITHOUT_COVARIATES, contents, max_lag)
    return found


def _listed(models: Any, contents: Contents, max_lag: int | None) -> Candidates:
    """Name the user's models. A name that repeats gets a number."""
    if isinstance(models, Mapping):
        pairs = list(models.items())
    else:
        pairs = [(None, model) for model in (models if is_collection(models) else [models])]
    short = {family.estimator: name for name, family in FAMILIES.items()}
    found: Candidates = {}
    for given, model in pairs:
        if not isinstance(model, str | SequenceModel):
            raise LagwiseError(f"models must hold names or lagwise estimators; got {brief(model)}.")
        default = model if isinstance(model, str) else short.get(type(model).__name__, type(model).__name__)
        name = stem = str(default if given is None else given)
        number = 1
        while name in found:
            number += 1
            name = f"{stem}-{number}"
        found[name] = _named(model, contents, max_lag) if isinstance(model, str) else clone(model)
    return found


def candidates_for(
    models: Any, contents: Contents, max_lag: int | None, initial: str, seed: int, race: bool = False
) -> Candidates:
    """Return the baselines, followed by `models`, or by every family if that is None.

    A model without a seed of its own gets `seed`. Where the data have several series, a family for one series
    is fitted to each in turn.
    """
    found: Candidates = {name: _named(name, contents, max_lag=None) for name in YARDSTICKS}
    found |= _defaults(contents, max_lag, race) if models is None else _listed(models, contents, max_lag)
    for name, model in found.items():
        if isinstance(model, str):
            continue
        if type(model).__name__ in _OF_VISITS and _time_kind(contents) == "event":
            found[name] = (
                "It reads each row's own time. If the rows are visits and not events, pass gaps='visits'."
            )
            continue
        arguments = model.get_params()
        if "random_state" in arguments and arguments["random_state"] is None:
            model.set_params(random_state=seed)
        if initial != "auto" and "initial" in arguments:
            model.set_params(initial=initial)
        if len(contents.series) > 1 and not takes_several_series(model):
            found[name] = SeriesBySeries(model)
    return found
