"""What each command does."""

import inspect
import logging
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import pandas as pd

import lagwise as lw
from lagwise.cli import values
from lagwise.cli.options import FILE
from lagwise.cli.output import print_json, print_model, print_summary, write_table
from lagwise.cli.questions.answers import picture_format, write_figure
from lagwise.cli.targets import check_targets
from lagwise.data.readers.files import read_table
from lagwise.data.time.steps import show_time
from lagwise.data.writing import write_atomically
from lagwise.errors import LagwiseError, did_you_mean
from lagwise.models.base.paths.frames import coming_times
from lagwise.models.base.rules.learning import declared_keywords
from lagwise.registry import model_named

Keywords = dict[str, Any]
_log = logging.getLogger("lagwise")


def _cluster(scheduler: str | None) -> AbstractContextManager[Any]:
    if scheduler is None:
        return nullcontext()
    from lagwise.workflow.dask_cluster import on_cluster

    return on_cluster(scheduler)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _estimator(name: str, arguments: Keywords, has_covariates: bool) -> Any:
    estimator = model_named(name, has_covariates)
    accepted = estimator.get_params(deep=False)
    for argument in arguments.keys() - accepted.keys() - {"random_state", "n_jobs"}:  # those two do no harm
        raise LagwiseError(
            f"{_flag(argument)} does not apply to --model {name}, which takes {', '.join(map(_flag, accepted))}."
        )
    return estimator.set_params(**{key: value for key, value in arguments.items() if key in accepted})


def _scan(folder: str, reading: Keywords, report: str | None) -> Any:
    unfit = [_flag(name) for name in reading.keys() - inspect.signature(lw.scan).parameters.keys()]
    if unfit := unfit + ["--report"] * (report is not None):
        raise LagwiseError(f"{', '.join(unfit)} does not apply to a folder of Parquet files. Leave it out.")
    return lw.scan(folder, **dict[str, Any]({"state": ()} | reading))


def write_report(result: Any, data: Any, path: str | None) -> None:
    if path is not None:
        lw.report(result, data, path)
        _log.info("Wrote the report to %s.", path)


def fitted(
    file: str, reading: Keywords, name: str, arguments: Keywords, report: str | None = None
) -> tuple[Any, Any]:
    """A model fitted to a file or a folder, and the data."""
    estimator = _estimator(
        name, arguments, any(reading.get(role) for role in ("covariates", "known", "static"))
    )
    data = _scan(file, reading, report) if Path(file).is_dir() else lw.read(file, **reading)
    return estimator.fit(data), data


def fit(
    file: str, reading: Keywords, name: str, arguments: Keywords, save: str | None, report: str | None,
    as_json: bool, scheduler: str | None, full: bool,
) -> None:  # fmt: skip
    check_targets([file], save, report)
    with _cluster(scheduler):
        model, data = fitted(file, reading, name, arguments, report)
    if save is not None:
        model.save(save)
        _log.info("Saved the model to %s.", save)
    write_report(model, data, report)
    print_model(model, as_json, full)


def _compare_and_report(data: Any, arguments: Keywords, path: str, scheduler: str | None) -> Any:
    from lagwise.workflow.questions.explain.background import explaining

    with explaining(data._contents, arguments.get("n_jobs")) as pending:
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


def _named_covariates(model: Any, used: Keywords) -> Keywords:
    """Every covariate that the fit was given, if the model ignores some. A check tests those too."""
    given = {
        role: list(dict.fromkeys([*used[role], *model._schema.reading.get(role, ())]))
        for role in ("covariates", "known", "static", "categorical")
    }
    return given if any(names != used[role] for role, names in given.items()) else {}


def read_as_fitted(model: Any, file: str, reading: Keywords, *, finished: bool = False) -> Any:
    """A new file read as the model's training file was, unless an option says otherwise.

    A refit or a check takes `finished` sequences, with their weights, ends and rules. A prediction does not.
    """
    remembered = model._schema.reading_keywords(finished=finished)
    if finished:
        remembered = declared_keywords(model._rules, model._schema) | remembered
    if reading.keys() & {"state", "wide", "sequence"}:
        remembered = {name: value for name, value in remembered.items() if name not in ("wide", "sequence")}
    if finished and file != "-" and (named := _named_covariates(model, remembered)):
        with suppress(LagwiseError):  # this file need not have them
            return lw.read(file, **(remembered | named | reading))
    optional = {
        one.name for one in model._schema.covariates if one.role == "static"
    } - model._covariates_used()
    if optional and file != "-":  # they serve first states at most, so this file need not have them
        with suppress(LagwiseError):
            return lw.read(file, **(remembered | reading))
        remembered |= model._schema.without(optional).reading_keywords(finished=finished)
    return lw.read(file, **(remembered | reading))


def _open(model_file: str, file: str, reading: Keywords, *, finished: bool = False) -> tuple[Any, Any]:
    if file.endswith(".json") and not model_file.endswith(".json"):
        raise LagwiseError(f"The model comes first and the data second: {file} {model_file}")
    model = lw.load(model_file)
    return model, read_as_fitted(model, file, reading, finished=finished)


def _by_name(result: Any) -> dict[str, Any]:
    """A result as a dict by the prefix of its columns, which is empty for a single series."""
    return {f"{name} ": part for name, part in result.items()} if isinstance(result, dict) else {"": result}


def _probability_columns(model: Any, laws: Any) -> list[pd.DataFrame]:
    states = _by_name(model.states_)
    return [
        pd.DataFrame(getattr(law, "values", law), columns=[f"{prefix}p({state})" for state in states[prefix]])
        for prefix, law in _by_name(laws).items()
    ]


def _places(data: Any) -> pd.DataFrame:
    """What tells the rows of a file apart, and the states that they hold."""
    frame, contents = data.to_frame(), data._contents
    places = (
        frame.index.to_frame(index=False)
        if data.n_sequences > 1
        else pd.DataFrame({"row": range(1, len(data) + 1)})
    )
    if contents.times is not None:
        places["time"] = contents.times
    for series in contents.series:
        places[f"{series.name} observed" if len(contents.series) > 1 else "observed"] = frame[
            series.name
        ].to_numpy()
    return places


def predict(
    model_file: str, file: str, reading: Keywords, surprise: bool, output: str | None, as_json: bool
) -> None:
    check_targets([model_file, file], output)
    model, data = _open(model_file, file, reading)
    laws, labels = model.predict_proba(data), model.predict(data)
    surprises = {"surprise": -model.score_samples(data)} if surprise else {}
    if as_json:
        print_json({"states": model.states_, "predicted": labels, "probabilities": laws} | surprises)
    if output is not None or not as_json:
        predicted = pd.DataFrame({f"{prefix}predicted": part for prefix, part in _by_name(labels).items()})
        write_table(
            pd.concat([_places(data), predicted, *_probability_columns(model, laws)], axis=1).assign(
                **surprises
            ),
            output,
        )


def coming_covariates(model: Any, files: list[str], hold: list[str] | None, reading: Keywords) -> Any:
    held = values.pairs(",".join(hold)) if hold else {}
    codings = model._schema.covariates
    for name in held.keys() - {coding.name for coding in codings}:
        choices = did_you_mean(name, [coding.name for coding in codings]) if codings else "Leave out --hold."
        raise LagwiseError(f"The model has no covariate {name!r}. {choices}")
    options = {name: value for name, value in reading.items() if name in FILE}
    options["columns"] = [one.name for one in codings if one.name not in held]
    options["categorical"] = [one.name for one in codings if one.levels is not None]
    options["categorical"] += filter(None, [reading.get("id", model._schema.reading.get("id"))])
    tables = {file: read_table(file, **options).assign(**held) for file in files}
    return tables if len(tables) > 1 else next(iter(tables.values()), held or None)


def _with_hint(error: LagwiseError, keyword: str) -> LagwiseError:
    cause, found, _ = str(error).partition(f", but {keyword}=")
    return (
        LagwiseError(f"{cause}. Give them with --{keyword} FILE, one row per step, or --hold NAME=VALUE.")
        if found
        else error
    )


def _with_weights(model: Any, file: str, reading: Keywords, data: Any) -> Any:
    """The file again with the weights of the fit, if it has them."""
    if "weight" not in model._schema.reading or "weight" in reading or file == "-":
        return data
    try:
        return read_as_fitted(model, file, reading | {"weight": model._schema.reading["weight"]})
    except LagwiseError as error:
        _log.info("Every sequence counts once, as the weights of the fit could not be read. %s", error)
        return data


def _times_of(model: Any, data: Any, steps: int, n_lines: int, shares: bool) -> list[str] | None:
    """The time of each line of a forecast, as text."""
    history = model._coded(data._contents)
    times = coming_times(history, model._cadence_of(history), steps, common=shares)
    return None if times is None else [show_time(time) for time in times] * (n_lines // len(times))


def forecast(
    model_file: str, file: str, reading: Keywords, steps: int, future: list[str], hold: list[str] | None,
    seed: int | None, output: str | None, as_json: bool, shares: bool = False,
) -> None:  # fmt: skip
    check_targets([model_file, file, *future], output)
    model, data = _open(model_file, file, reading)
    data = _with_weights(model, file, reading, data) if shares else data
    try:
        coming = coming_covariates(model, future, hold, reading)
        result = model.forecast(data, steps, future=coming, random_state=seed, shares=shares)
    except LagwiseError as error:
        raise _with_hint(error, "future") from None
    frames = list(_by_name(result).values())
    error_bound = max(frame.attrs["standard_error"] for frame in frames)
    if error_bound:
        _log.info("Later steps are simulated, with a standard error of at most %.1g.", error_bound)
    places = frames[0].index.to_frame(index=False)
    times = _times_of(model, data, steps, len(places), shares)
    if as_json:
        laws = (
            {name: frame.to_numpy() for name, frame in result.items()}
            if isinstance(result, dict)
            else result.to_numpy()
        )
        print_json(
            {"states": model.states_, "index": places, "probabilities": laws, "standard_error": error_bound}
            | ({"dates": times} if times else {})
        )
    if output is not None or not as_json:
        table = pd.concat([places, *_probability_columns(model, result)], axis=1)
        write_table(table.assign(time=times) if times else table, output)


def simulate(
    model_file: str, n: int, covariates: str | None, reading: Keywords, hold: list[str] | None, seed: int | None,
    output: str | None, as_json: bool, n_sequences: int | None = None,
) -> None:  # fmt: skip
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
        series = labels if isinstance(labels, dict) else {model._schema.series[0].name: labels}
        table = pd.DataFrame({name: states.ravel() for name, states in series.items()})
        if n_sequences is not None:
            places = pd.MultiIndex.from_product(
                [range(n_sequences), range(1, n + 1)], names=["sequence", "step"]
            )
            table = pd.concat([places.to_frame(index=False), table], axis=1)
        write_table(table, output)


def show(model_file: str, plot: str | None, as_json: bool, full: bool) -> None:
    check_targets([model_file], plot)
    model = lw.load(model_file)
    if picture_format(plot):
        write_figure(model.plot(), str(plot))
    print_model(model, as_json, full)


def report_on(model_file: str, file: str, reading: Keywords, output: str) -> None:
    check_targets([model_file, file], output)
    write_report(*_open(model_file, file, reading, finished=True), output)


def check(model_file: str, file: str, reading: Keywords, as_json: bool, full: bool) -> None:
    print_summary(lw.check(*_open(model_file, file, reading, finished=True)).summary(), as_json, full)


def bootstrap(
    model_file: str, file: str, reading: Keywords, n: int, method: str, seed: int | None, as_json: bool,
    scheduler: str | None, full: bool,
) -> None:  # fmt: skip
    model, data = _open(model_file, file, reading, finished=True)
    with _cluster(scheduler):
        result = lw.bootstrap(model, data, n, method=method, random_state=seed)
    print_summary(result.summary(), as_json, full)
