"""`backtest`: refit a model at rolling origins, forecast from the rows after each, and score by horizon.

This is the rolling-origin evaluation of Tashman, "Out-of-sample tests of forecasting accuracy". The forecasts from
neighbouring rows cover the same rows, so their losses are dependent. Errors are therefore clustered by long blocks
of time, and in a panel also by sequence, and the larger of the two is given.

An *origin* is a time at which the model is refitted. Its `Split` holds the training data up to then, and the test
rows up to the next origin. A forecast is made for each of those rows and the rows after it, from the history before
it.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from lagwise.arrays import HOLE, FloatArray, IntArray, spread_rows
from lagwise.data.limits import MAX_FORECAST_STEPS, check_memory
from lagwise.data.sequences import Sequences
from lagwise.data.tables.contents import Contents
from lagwise.display.progress import progress
from lagwise.display.words import counted, joined
from lagwise.errors import LagwiseError, brief, silenced
from lagwise.models.base.arguments import check_integer, check_n_jobs, make_generator
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.inputs import contents_of
from lagwise.models.base.protocol import FittedModel, fitted_model, takes_several_series
from lagwise.models.base.rules.transitions import LEAK
from lagwise.numerics.parallel import task_map
from lagwise.workflow.comparing.held_out import mean_and_error
from lagwise.workflow.comparing.splitting import Split, has_counts, is_panel, splits_by_time
from lagwise.workflow.questions.backtest import baseline
from lagwise.workflow.questions.backtest.forecasts import coming_rows, forecasts_from
from lagwise.workflow.questions.backtest.result import Backtest

# The most forecasts over all origins. They are cheap where equal pasts share one, and dear where covariates or a
# running summary make each past unlike the others.
_MOST_SHARED_FORECASTS, _MOST_OWN_FORECASTS = 20_000, 2_000
_MOST_HISTORY_ROWS = 20_000_000  # copied over all origins, for a model that reads its whole history
_MOST_BLOCKS = 20  # as for `compare`
_HORIZONS_PER_BLOCK = 4  # in a shorter block, many forecasts would share their rows with the next block's
_FEWEST_PANEL_BLOCKS = 5  # fewer give so noisy an error that a panel is better judged by its sequences alone


class _Scores(NamedTuple):
    """The scores of some forecasts. The last four are (forecasts, horizon), with NaN where no state was seen."""

    sequences: IntArray
    times: FloatArray  # of each forecast's first row
    weights: FloatArray
    losses: FloatArray  # summed over the series
    hits: FloatArray  # averaged over them
    overall_losses: FloatArray  # of the two baselines
    seasonal_losses: FloatArray


class _OriginResult(NamedTuple):
    scores: _Scores
    n_possible: int  # the forecasts that could have been made
    seasons: list[str]
    lagged: list[str]  # the covariates that the model uses and that are not known ahead


def _affordable(model: FittedModel, histories: IntArray) -> int:
    """How many forecasts may be made over all origins, given the lengths of their histories."""
    changing = {one.name for one in model.schema.covariates if one.role != "static"} & model.covariates_used
    if model.summary_width is not None:
        return min(_MOST_OWN_FORECASTS, int(_MOST_HISTORY_ROWS / histories.mean()))
    return _MOST_OWN_FORECASTS if changing else _MOST_SHARED_FORECASTS


def _score_origin(
    template: SequenceModel, contents: Contents, horizon: int, n_origins: int, task: tuple[Split, int]
) -> _OriginResult | None:
    """Fit on one training part, and score the forecasts that start in its held-out rows. None if none can start."""
    split, seed = task
    has_history = ~np.isin(split.test_rows, contents.timeline.offsets)
    if not has_history.any():
        return None
    model = FittedModel(
        template if _is_given(template) else clone(template).fit(Sequences._of(split.training))
    )
    data, training = model.schema.encode(contents), model.schema.encode(split.training.at_effective_size())
    firsts, weights = split.test_rows[has_history], split.test_weights[has_history]
    chosen = spread_rows(len(firsts), max(_affordable(model, data.steps_before(firsts)) // n_origins, 1))
    # Each forecast of a sample stands for several, so that every origin keeps its share of the whole.
    firsts, weights = firsts[chosen], weights[chosen] * len(firsts) / len(chosen)
    check_memory(
        32.0 * len(firsts) * horizon * sum(data.n_states), "The backtest", "Lower horizon, or raise origins."
    )

    coming, seasons = coming_rows(model, data, firsts, horizon), baseline.usable_seasons(training)
    forecasts = forecasts_from(model, data, firsts, coming, np.random.default_rng(seed))
    # The four scores of `_Scores`, for every forecast at every horizon.
    scores, cells = np.zeros((4, coming.rows.size)), np.arange(coming.rows.size)
    for series, own in enumerate(model.split(forecasts.reshape(len(cells), -1))):
        states = coming.states[series].ravel()
        if model.rules.can_end:
            overall = baseline.shares_by_horizon(model, training, series, horizon)[cells % horizon, states]
        else:
            overall = baseline.overall_shares(training, series)[states]
        seasonal = overall
        if seasons:
            seasonal = baseline.seasonal_shares(training, series, seasons, coming.times.ravel())[
                cells, states
            ]
        # A forecast gives nothing to a move that a rule excludes, where a prediction leaves it a little.
        loss = -np.log(np.maximum(own[cells, states], LEAK))
        scores += [
            loss,
            (own.argmax(axis=1) == states) / len(data.codes),
            -np.log(overall),
            -np.log(seasonal),
        ]
    scores[:, (coming.states == HOLE).any(axis=0).ravel()] = np.nan
    lagged = [one.name for one in data.codings if one.role == "lagged" and one.name in model.covariates_used]
    return _OriginResult(
        _Scores(data.sequence_of(firsts), coming.times[:, 0], weights, *scores.reshape(4, -1, horizon)),
        int(has_history.sum()),
        [season.name for season in seasons],
        lagged,
    )


def _is_fitted(estimator: SequenceModel) -> bool:
    try:
        fitted_model(estimator)
    except LagwiseError:
        return False
    return True


def _is_given(estimator: SequenceModel) -> bool:
    """Whether it came from `from_parameters`. It has then seen no data, and is used as it is."""
    return _is_fitted(estimator) and fitted_model(estimator).result.n_obs == 0


def _clusterings(
    scores: _Scores, contents: Contents, horizon: int, n_possible: int
) -> list[tuple[IntArray, bool]]:
    """The ways to cluster the forecasts, each with whether their weights then count independent copies."""
    places = np.unique(scores.times, return_inverse=True)[1]
    n_steps = n_possible / len(np.unique(scores.sequences))  # that the forecasts of a usual sequence start in
    if contents.timeline.clock is None or contents.timeline.clock.kind == "step":
        n_steps = max(n_steps, places.max() + 1)
    # `places` ranks the distinct times, so that each block gets about as many of them.
    n_blocks = int(np.clip(n_steps // (_HORIZONS_PER_BLOCK * horizon), 1, _MOST_BLOCKS))
    by_time = (places * n_blocks // (places.max() + 1), False)
    if not is_panel(contents):
        return [by_time]
    by_sequence = (scores.sequences, has_counts(contents))
    return [by_sequence, by_time] if n_blocks >= _FEWEST_PANEL_BLOCKS else [by_sequence]


def _table(scores: _Scores, baselines: FloatArray, clusterings: list[tuple[IntArray, bool]]) -> pd.DataFrame:
    """Average the scores at each horizon."""
    rows = {}
    for step, (losses, hits, own_baseline) in enumerate(
        zip(scores.losses.T, scores.hits.T, baselines.T, strict=True), 1
    ):
        seen = ~np.isnan(losses)
        rows[step] = {"n_forecasts": float(seen.sum())}
        if not seen.any():
            continue
        weights = scores.weights[seen]
        for mean, error, values in (
            ("log_loss", "std_error", losses),
            ("gain", "gain_error", own_baseline - losses),
        ):
            found = [mean_and_error(values[seen], weights, ids[seen], counts) for ids, counts in clusterings]
            rows[step] |= {mean: found[0][0], error: np.fmax.reduce([one[1] for one in found])}
        rows[step]["accuracy"] = float(np.average(hits[seen], weights=weights))
        rows[step]["baseline"] = float(np.average(own_baseline[seen], weights=weights))
    columns = ["log_loss", "std_error", "accuracy", "baseline", "gain", "gain_error", "n_forecasts"]
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=columns)
    return table.astype({"n_forecasts": np.int64}).rename_axis("horizon")


def backtest(
    model: Any,
    data: Any,
    horizon: int,
    origins: int = 10,
    *,
    covariates: Any = None,
    random_state: Any = 0,
    n_jobs: int | None = None,
) -> Backtest:
    """Score a model's forecasts at each horizon, from rolling origins, against the states' shares by season.

    The later half of the data is cut at `origins` times. At each, a copy of the model is fitted on all earlier rows.
    It then forecasts from every row up to the next cut, or from an even sample of them where they are many. All the
    sequences of a panel are cut at the same times.

    Parameters
    ----------
    model
        An estimator, fitted or not. One from `from_parameters` is used as it is.
    data, covariates
        As for `fit`. A forecast is given the coming values of known covariates, but not those of lagged ones.
    horizon
        How many steps ahead to forecast.
    origins
        How many times the model is fitted. With 1, only the last quarter is forecast.
    random_state
        The seed of any forecasts that must be simulated.
    n_jobs
        How many fits run at once.

    Returns
    -------
    Backtest
        With `table` by horizon, `summary()` and `plot()`.

    Examples
    --------
    >>> import lagwise as lw
    >>> truth = lw.MarkovChain.from_parameters([[0.9, 0.1], [0.1, 0.9]], ["dry", "wet"])
    >>> result = lw.backtest(lw.MarkovChain(order=1), truth.simulate(20_000, random_state=0), horizon=3)
    >>> result.table["log_loss"].round(1).tolist()
    [0.3, 0.5, 0.6]
    """
    if not isinstance(model, SequenceModel):
        raise LagwiseError(f"The first argument must be a lagwise estimator; got {brief(model)}.")
    horizon = check_integer("horizon", horizon, 1, MAX_FORECAST_STEPS)
    origins, generator = check_integer("origins", origins, 1, 10_000), make_generator(random_state)
    schema = fitted_model(model).schema if _is_fitted(model) else None
    contents = contents_of(
        data, covariates, multivariate=takes_several_series(model), schema=schema, finished=True
    )
    splits = splits_by_time(contents, origins)
    tasks = list(zip(splits, generator.integers(2**62, size=len(splits)).tolist(), strict=True))
    score = partial(_score_origin, model, contents, horizon, len(splits))
    with (
        silenced(),
        progress("Backtesting", len(tasks)) as advance,
    ):  # warnings would concern fits that no one sees
        results = [one for one in task_map(score, tasks, check_n_jobs(n_jobs), advance) if one is not None]
    if not results:
        raise LagwiseError("There are too few rows to forecast any from earlier ones. Give longer sequences.")

    scores = _Scores._make(map(np.concatenate, zip(*(one.scores for one in results), strict=True)))
    n_possible = sum(one.n_possible for one in results)
    seasons = list(dict.fromkeys(name for one in results for name in one.seasons))
    if np.nansum(scores.weights[:, None] * (scores.overall_losses - scores.seasonal_losses)) <= 0:
        seasons = []  # they were only noise, and would flatter the model
    baselines = scores.seasonal_losses if seasons else scores.overall_losses
    # The scale of the weights matters only where they count copies, which the forecasts of a sample do not add to.
    scores = scores._replace(weights=scores.weights * len(scores.weights) / n_possible)
    table = _table(scores, baselines, _clusterings(scores, contents, horizon, n_possible))

    fits = "with the given parameters" if _is_given(model) else f"from {counted(len(results), 'fit')}"
    design = f"{len(scores.weights):,}, {fits}"
    if len(scores.weights) < n_possible:
        design += f"; an even sample of the {n_possible:,} that are possible"
    notes = []
    if lagged := list(dict.fromkeys(name for one in results for name in one.lagged)):
        notes.append(
            f"Beyond the first step, the forecasts do without {joined(lagged)}, as that is not known ahead."
        )
    return Backtest(table, type(model).__name__, design, seasons, notes)
