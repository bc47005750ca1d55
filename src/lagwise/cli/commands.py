"""The work of the commands that `app` declares.

Each checks where it will write, gets its model and data from `inputs`, calls the library, and prints through
`output`. `reading` holds the data and file options that were given, and `arguments` the model's options.
"""

import logging
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import pandas as pd

import lagwise as lw
from lagwise.cli import values
from lagwise.cli.inputs import coming_covariates, fitted, open_model_and_data, with_fitted_weights
from lagwise.cli.output import print_json, print_model, print_summary, write_table
from lagwise.cli.targets import check_targets, picture_format, write_figure
from lagwise.data.time.steps import show_time
from lagwise.data.writing import write_atomically
from lagwise.errors import LagwiseError
from lagwise.models.base.inputs import contents_of
from lagwise.models.base.paths.frames import coming_times
from lagwise.models.base.protocol import fitted_model

Keywords = dict[str, Any]
_log = logging.getLogger("lagwise")


def _cluster(scheduler: str | None) -> AbstractContextManager[Any]:
    """A block within which work runs on the Dask cluster that --scheduler names, if it names one."""
    if scheduler is None:
        return nullcontext()
    from lagwise.workflow.dask_cluster import on_cluster

    return on_cluster(scheduler)


def write_report(result: Any, data: Any, path: str | None) -> None:
    """Write the HTML report of a model or a comparison, if --report gave a path."""
    if path is not None:
        lw.report(result, data, path)
        _log.info("Wrote the report to %s.", path)


def fit(
    file: str, reading: Keywords, name: str, arguments: Keywords, save: str | None, report: str | None,
    as_json: bool, scheduler: str | None, full: bool,
) -> None:  # fmt: skip
    """Fit the model `name` to a file, save and report it as asked, and print its summary."""
    check_targets([file], save, report)
    with _cluster(scheduler):
        model, data = fitted(file, reading, name, arguments, report)
    if save is not None:
        model.save(save)
        _log.info("Saved the model to %s.", save)
    write_report(model, data, report)
    print_model(model, as_json, full)


def _compare_and_report(data: Any, arguments: Keywords, path: str, scheduler: str | None) -> Any:
    """Compare the families and write the report, whose explanation is computed beside the comparison."""
    from lagwise.workflow.questions.explain.background import explaining

    with explaining(
        contents_of(data, covariates=None, multivariate=False), arguments.get("n_jobs")
    ) as pending:
        with _cluster(scheduler):
            comparison = lw.compare(data, **arguments)
        from lagwise.workflow.report.contents import page_of

        write_atomically(path, page_of(comparison, data, pending=pending))
    _log.info("Wrote the report to %s.", path)
    return comparison


def compare(
    file: str,
    reading: Keywords,
    arguments: Keywords,
    report: str | None,
    as_json: bool,
    scheduler: str | None,
    full: bool,
) -> None:
    """Compare the families on a file, and print their ranking."""
    check_targets([file], report)
    data = lw.read(file, **reading)
    if report is None:
        with _cluster(scheduler):
            comparison = lw.compare(data, **arguments)
    else:
        comparison = _compare_and_report(data, arguments, report, scheduler)
    print_summary(
        comparison.summary(),
        as_json,
        full,
        best=comparison.best,
        simplest=comparison.simplest,
        table=comparison.table,
    )


def _by_name(result: Any) -> dict[str, Any]:
    """A result as a dict by the prefix of its columns, which is empty for a single series."""
    return {f"{name} ": part for name, part in result.items()} if isinstance(result, dict) else {"": result}


def _probability_columns(model: Any, probabilities: Any) -> list[pd.DataFrame]:
    """A table for each series, with a column such as "p(dry)" for each of its states."""
    states = _by_name(model.states_)
    return [
        pd.DataFrame(
            getattr(part, "values", part), columns=[f"{prefix}p({state})" for state in states[prefix]]
        )
        for prefix, part in _by_name(probabilities).items()
    ]


def _places(model: Any, data: Any) -> pd.DataFrame:
    """The columns that tell the rows of a file apart, and the states that those rows hold."""
    frame, contents = data.to_frame(), fitted_model(model).read(data)
    places = (
        frame.index.to_frame(index=False)
        if data.n_sequences > 1
        else pd.DataFrame({"row": range(1, len(data) + 1)})
    )
    if contents.times is not None:
        places["time"] = contents.times
    for series in contents.series:
        heading = f"{series.name} observed" if len(contents.series) > 1 else "observed"
        places[heading] = frame[series.name].to_numpy()
    return places


def predict(
    model_file: str, file: str, reading: Keywords, surprise: bool, output: str | None, as_json: bool
) -> None:
    """Print each row's predicted state and probabilities, given its past."""
    check_targets([model_file, file], output)
    model, data = open_model_and_data(model_file, file, reading)
    probabilities, labels = model.predict_proba(data), model.predict(data)
    surprises = {"surprise": -model.score_samples(data)} if surprise else {}
    if as_json:
        print_json({"states": model.states_, "predicted": labels, "probabilities": probabilities} | surprises)
    if output is not None or not as_json:
        predicted = pd.DataFrame({f"{prefix}predicted": part for prefix, part in _by_name(labels).items()})
        write_table(
            pd.concat(
                [_places(model, data), predicted, *_probability_columns(model, probabilities)], axis=1
            ).assign(**surprises),
            output,
        )


def _with_hint(error: LagwiseError, keyword: str) -> LagwiseError:
    """An error about lacking covariates, with its remedy as flags in place of the argument `keyword`."""
    cause, found, _ = str(error).partition(f", but {keyword}=")
    return (
        LagwiseError(f"{cause}. Give them with --{keyword} FILE, one row per step, or --hold NAME=VALUE.")
        if found
        else error
    )


def _times_of(model: Any, data: Any, steps: int, n_rows: int, shares: bool) -> list[str] | None:
    """The time of each of the `n_rows` rows of a forecast, as text. None unless the times are regular."""
    history, _ = fitted_model(model).encode(data)
    times = coming_times(history, fitted_model(model).cadence(history), steps, common=shares)
    if times is None:
        return None
    n_scenarios = n_rows // len(times)  # each has the same times
    return [show_time(time) for time in times] * n_scenarios


def forecast(
    model_file: str, file: str, reading: Keywords, steps: int, future: list[str], hold: list[str] | None,
    seed: int | None, output: str | None, as_json: bool, shares: bool = False, lengths: str | None = None,
) -> None:  # fmt: skip
    """Print the probabilities of the `steps` that follow each sequence in a file, or after `lengths` of time."""
    check_targets([model_file, file, *future], output)
    model, data = open_model_and_data(model_file, file, reading)
    if lengths is not None and fitted_model(model).time_unit is None:
        raise LagwiseError(
            f"--times needs --model continuous, but {type(model).__name__} counts steps. Use --steps."
        )
    horizon: Keywords = {"steps": steps, "random_state": seed}
    if lengths is not None:
        horizon = {"times": [values.scalar(text) for text in values.names(lengths)]}
    data = with_fitted_weights(model, file, reading, data) if shares else data
    try:
        coming = coming_covariates(model, future, hold, reading)
        result = model.forecast(data, future=coming, shares=shares, **horizon)
    except LagwiseError as error:
        raise _with_hint(error, "future") from None
    frames = list(_by_name(result).values())
    error_bound = max(frame.attrs["standard_error"] for frame in frames)
    if error_bound:
        _log.info("Later steps are simulated, with a standard error of at most %.1g.", error_bound)
    places = frames[0].index.to_frame(index=False)
    times = _times_of(model, data, steps, len(places), shares) if lengths is None else None
    if lengths is not None and places["time"].dtype.kind == "m":  # durations are written as numbers of days
        places["time"] /= pd.Timedelta(days=1)
    if as_json:
        probabilities = (
            {name: frame.to_numpy() for name, frame in result.items()}
            if isinstance(result, dict)
            else result.to_numpy()
        )
        print_json(
            {
                "states": model.states_,
                "index": places,
                "probabilities": probabilities,
                "standard_error": error_bound,
            }
            | ({"dates": times} if times else {})
        )
    if output is not None or not as_json:
        table = pd.concat([places, *_probability_columns(model, result)], axis=1)
        write_table(table.assign(time=times) if times else table, output)


def simulate(
    model_file: str, n: int, covariates: str | None, reading: Keywords, hold: list[str] | None, seed: int | None,
    output: str | None, as_json: bool, n_sequences: int | None = None,
) -> None:  # fmt: skip
    """Print `n` steps drawn from a saved model, for one sequence or for `n_sequences`."""
    files = [] if covariates is None else [covariates]
    check_targets([model_file, *files], output)
    model = lw.load(model_file)
    try:
        labels = model.simulate(
            n,
            covariates=coming_covariates(model, files, hold, reading),
            random_state=seed,
            n_sequences=n_sequences,
        )
    except LagwiseError as error:
        raise _with_hint(error, "covariates") from None
    if as_json:
        print_json({"states": model.states_, "sequence": labels})
    if output is not None or not as_json:
        series = labels if isinstance(labels, dict) else {fitted_model(model).schema.series[0].name: labels}
        table = pd.DataFrame({name: states.ravel() for name, states in series.items()})
        if n_sequences is not None:
            places = pd.MultiIndex.from_product(
                [range(n_sequences), range(1, n + 1)], names=["sequence", "step"]
            )
            table = pd.concat([places.to_frame(index=False), table], axis=1)
        write_table(table, output)


def show(model_file: str, plot: str | None, as_json: bool, full: bool) -> None:
    """Print the summary of a saved model, and draw it if asked."""
    check_targets([model_file], plot)
    model = lw.load(model_file)
    if picture_format(plot):
        write_figure(model.plot(), str(plot))
    print_model(model, as_json, full)


def report_on(model_file: str, file: str, reading: Keywords, output: str) -> None:
    """Write the HTML report of a saved model on a file."""
    check_targets([model_file, file], output)
    write_report(*open_model_and_data(model_file, file, reading, finished=True), output)


def check(model_file: str, file: str, reading: Keywords, as_json: bool, full: bool) -> None:
    """Print the checks of a saved model on a file."""
    print_summary(
        lw.check(*open_model_and_data(model_file, file, reading, finished=True)).summary(), as_json, full
    )


def bootstrap(
    model_file: str, file: str, reading: Keywords, n: int, method: str, seed: int | None, as_json: bool,
    scheduler: str | None, full: bool,
) -> None:  # fmt: skip
    """Refit a saved model on `n` resamples of a file, and print how stable it is."""
    model, data = open_model_and_data(model_file, file, reading, finished=True)
    with _cluster(scheduler):
        result = lw.bootstrap(model, data, n, method=method, random_state=seed)
    print_summary(result.summary(), as_json, full)
