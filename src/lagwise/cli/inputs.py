"""Turn a command's files and options into a model and data.

A saved model remembers how its training file was read, so later commands need only the name of the new file.
In every function, `reading` holds the data and file options that were given, and `arguments` the model's
options.
"""

import inspect
import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import lagwise as lw
from lagwise.cli import values
from lagwise.cli.options import FILE, MODEL
from lagwise.data.readers.files import read_table
from lagwise.data.tables.layout import Layout
from lagwise.errors import LagwiseError, did_you_mean
from lagwise.models.base.protocol import fitted_model
from lagwise.models.base.rules.learning import declared_keywords
from lagwise.registry import model_named

Keywords = dict[str, Any]
_log = logging.getLogger("lagwise")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _model_flag(argument: str) -> str:
    """The flag of an estimator's argument, which is not always its name."""
    return MODEL[argument].flags[0] if argument in MODEL and MODEL[argument].flags else _flag(argument)


def _estimator(name: str, arguments: Keywords, has_covariates: bool) -> Any:
    """The unfitted estimator that --model names. An option that it does not take is an error."""
    estimator = model_named(name, has_covariates)
    accepted = estimator.get_params(deep=False)
    for argument in arguments.keys() - accepted.keys() - {"random_state", "n_jobs"}:  # those two do no harm
        flags = ", ".join(map(_model_flag, accepted))
        raise LagwiseError(f"{_model_flag(argument)} does not apply to --model {name}, which takes {flags}.")
    return estimator.set_params(**{key: value for key, value in arguments.items() if key in accepted})


def _scan(folder: str, reading: Keywords, report: str | None) -> Any:
    """A folder of Parquet files, to be read a partition at a time."""
    refused = [_flag(name) for name in reading.keys() - inspect.signature(lw.scan).parameters.keys()]
    if report is not None:
        refused.append("--report")
    if refused:
        raise LagwiseError(f"{', '.join(refused)} does not apply to a folder of Parquet files. Leave it out.")
    return lw.scan(folder, **dict[str, Any]({"state": ()} | reading))


def fitted(
    file: str, reading: Keywords, name: str, arguments: Keywords, report: str | None = None
) -> tuple[Any, Any]:
    """A model fitted to a file or a folder, and the data."""
    estimator = _estimator(
        name, arguments, any(reading.get(role) for role in ("covariates", "known", "static"))
    )
    data = _scan(file, reading, report) if Path(file).is_dir() else lw.read(file, **reading)
    return estimator.fit(data), data


def _named_covariates(model: Any, used: Keywords) -> Keywords:
    """The keywords for every covariate that the fit was given, or none if the model has `used` them all.

    A check tests the ones that the model ignores too.
    """
    given = {
        role: list(dict.fromkeys([*used[role], *fitted_model(model).schema.reading.get(role, ())]))
        for role in ("covariates", "known", "static", "categorical")
    }
    return given if any(names != used[role] for role, names in given.items()) else {}


def read_as_fitted(model: Any, file: str, reading: Keywords, *, finished: bool = False) -> Any:
    """A new file read as the model's training file was, unless an option says otherwise.

    A refit or a check takes `finished` sequences, with their weights, ends and rules. A prediction does not.
    """
    protocol = fitted_model(model)
    schema = protocol.schema
    remembered = schema.reading_keywords(finished=finished)
    if finished:
        remembered = declared_keywords(protocol.rules, schema) | remembered
    if reading.keys() & {"state", "wide", "sequence"}:
        remembered = {name: value for name, value in remembered.items() if name not in ("wide", "sequence")}
    if finished and file != "-" and (named := _named_covariates(model, remembered)):
        with suppress(LagwiseError):  # this file need not have them
            return lw.read(file, **(remembered | named | reading))
    optional = {one.name for one in schema.covariates if one.role == "static"} - protocol.covariates_used
    if optional and file != "-":  # they serve first states at most, so this file need not have them
        with suppress(LagwiseError):
            return lw.read(file, **(remembered | reading))
        remembered |= schema.without(optional).reading_keywords(finished=finished)
    return lw.read(file, **(remembered | reading))


def open_model_and_data(
    model_file: str, file: str, reading: Keywords, *, finished: bool = False
) -> tuple[Any, Any]:
    """A saved model, and a file read as its training file was."""
    if file.endswith(".json") and not model_file.endswith(".json"):
        raise LagwiseError(f"The model comes first and the data second: {file} {model_file}")
    model = lw.load(model_file)
    return model, read_as_fitted(model, file, reading, finished=finished)


def with_fitted_weights(model: Any, file: str, reading: Keywords, data: Any) -> Any:
    """The file read again with the weights of the fit, or `data` as they are if it has none."""
    if "weight" not in fitted_model(model).schema.reading or "weight" in reading or file == "-":
        return data
    try:
        return read_as_fitted(model, file, reading | {"weight": fitted_model(model).schema.reading["weight"]})
    except LagwiseError as error:
        _log.info("Every sequence counts once, as the weights of the fit could not be read. %s", error)
        return data


def coming_covariates(model: Any, files: list[str], hold: list[str] | None, reading: Keywords) -> Any:
    """The covariates of coming steps, from the `files` and the values of --hold, as a forecast takes them.

    Several files are scenarios, and give a dict of tables by file.
    """
    held = values.pairs(",".join(hold)) if hold else {}
    codings = fitted_model(model).schema.covariates
    for name in held.keys() - {coding.name for coding in codings}:
        choices = did_you_mean(name, [coding.name for coding in codings]) if codings else "Leave out --hold."
        raise LagwiseError(f"The model has no covariate {name!r}. {choices}")
    options = {name: value for name, value in reading.items() if name in FILE}
    options["columns"] = [one.name for one in codings if one.name not in held]
    options["categorical"] = [one.name for one in codings if one.levels is not None]
    # Ids are read as labels too, so that "007" still matches the history's id.
    options["categorical"] += Layout.of(
        id=reading.get("id", fitted_model(model).schema.reading.get("id"))
    ).id_columns
    tables = {file: read_table(file, **options).assign(**held) for file in files}
    if len(tables) > 1:
        return tables
    if tables:
        return tables[files[0]]
    return held if held else None
