"""The groups of options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import typer

from lagwise.cli import values


class Option(NamedTuple):
    metavar: str  # empty for a switch
    help: str
    parse: Callable[[str], Any] = values.value
    flags: tuple[str, ...] = ()  # by default, the name with hyphens


DATA = {
    "state": Option("COL", "The column of states; several for a multivariate series.", values.names),
    "covariates": Option("A,B", "Columns observed with the state, used from one step back.", values.names),
    "known": Option("A,B", "Columns known ahead, used from the same step.", values.names),
    "static": Option("A,B", "Columns fixed per sequence.", values.names),
    "categorical": Option("A,B", "Covariates whose numbers are categories.", values.names),
    "id": Option("COL", "The column that tells sequences apart.", str),
    "time": Option("COL", "The column that orders the rows.", str),
    "weight": Option("COL", "The weight of each sequence.", str),
    "wide": Option("FIRST:LAST", "The state columns of a panel with one row per sequence.", values.names),
    "states": Option("A,B", "Every state, in order; or names for the bins.", values.labels),
    "bins": Option(
        "N|CUTS", "Cut numbers into N equal intervals, or at cut points ('5,' is one).", values.bins
    ),
    "quantiles": Option("N|PROBS", "Cut numbers into N equal groups, or at probabilities."),
    "gaps": Option("RULE", "Skipped times: auto, holes or consecutive.", str),
    "step": Option("STEP", "The time step, such as 2 or 10min.", str),
    "dayfirst": Option("", "Whether 01/02/2024 is 1 February.", flags=("--dayfirst/--monthfirst",)),
    "merge_case": Option("", "Merge labels that differ only in letter case."),
}

FILE = {
    "format": Option("NAME", "csv, xlsx, parquet, fasta or text.", str),
    "encoding": Option("NAME", "The text encoding, such as cp1252.", str),
    "separator": Option("CHAR", "The character between fields.", lambda text: text.replace("\\t", "\t")),
    "decimal": Option("CHAR", "The decimal mark.", str),
    "thousands": Option("CHAR", "The mark between thousands.", str),
    "header": Option("LINE", "The line number of the header."),
    "sheet": Option("NAME", "The sheet of a workbook.", str),
}

SEARCH = {
    "models": Option("A,B", "auto: the models to compare.", values.names),
    "splits": Option("N", "auto: how many times rows are held out."),
    "max_lag": Option("N", "auto, sparse-mtd, tensor, logit: how far back to look."),
    "initial": Option("RULE", "Rows with a short past: auto, condition or use.", str),
    "random_state": Option("N", "The seed.", flags=("--seed", "--random-state")),
    "n_jobs": Option("N", "Threads; by default, every core."),
}

MODEL = SEARCH | {
    "method": Option("NAME", "tree: bayes, bic or lrt. sparse-mtd: auto, fs, fsc, pcp or threshold.", str),
    "max_depth": Option("N", "tree: the longest context."),
    "alpha": Option("X", "tree: the level of the tests. sparse-mtd, tensor: the paper's alpha."),
    "min_per_param": Option("X", "tree with covariates: rows per parameter."),
    "prior_scale": Option("X", "tree with covariates: the prior deviation of coefficients."),
    "split_probability": Option("X", "tree: the prior chance of a split."),
    "contexts": Option(
        "A,B=H;...", "tree with covariates: fit these contexts, with H covariate lags.", values.contexts
    ),
    "order": Option("N", "chain, sparse-chain, multivariate: the order."),
    "lags": Option("N|LIST", "chain, mtd: an order, or a list of lags ('7,' is one)."),
    "max_order": Option("N", "chain, sparse-chain: the highest order to try."),
    "cutoff": Option("X", "tree without covariates: the cutoff of the context algorithm."),
    "min_count": Option("N", "tree without covariates: the fewest rows of a context, for lrt."),
    "prior": Option("NAME", "tree without covariates: the prior of each context's law."),
    "matrices": Option("NAME", "mtd: per-lag or shared.", str),
    "independent": Option("", "mtd: add a component that ignores the past."),
    "n_starts": Option("N", "mtd, multivariate: starts of the optimiser."),
    "tol": Option("X", "mtd: the tolerance of EM."),
    "max_iter": Option("N", "mtd: the most steps of EM."),
    "n_lags": Option("N", "sparse-mtd: how many lags to pick."),
    "candidates": Option("LIST", "sparse-mtd: the lags to choose among."),
    "mu": Option("X", "sparse-mtd: the paper's mu."),
    "epsilon": Option("X", "sparse-mtd: the paper's epsilon."),
    "level": Option("X", "sparse-mtd: the chance of a false lag, for auto."),
    "split": Option("X", "sparse-mtd: the share of rows for the forward step."),
    "threshold": Option("X", "sparse-mtd: the least influence of a lag, for threshold."),
    "predictor": Option("NAME", "sparse-mtd: predict with auto, table or mtd.", str),
    "link": Option("NAME", "multivariate: mixture or probit.", str),
    "estimator": Option("NAME", "multivariate: joint, two-step or lp.", str),
    "shrinkage": Option("X", "multivariate: the strength of the prior."),
    "clustering": Option("NAME", "tensor: hard or soft.", str),
    "iterations": Option("N", "tensor: sweeps per chain."),
    "burn_in": Option("N", "tensor: sweeps to discard."),
    "thin": Option("N", "tensor: keep every Nth sweep."),
    "chains": Option("N", "tensor: the number of chains."),
    "phi": Option("X", "tensor: how fast the prior discounts older lags."),
    "gamma": Option("X", "tensor: the paper's gamma."),
    "concentration": Option("X", "tensor: the concentration of the Dirichlet process."),
    "covariate_bins": Option("N", "tensor: the groups that a numeric covariate is cut into."),
    "classifier": Option("NAME", "logit: logit or forest.", str),
    "covariate_lags": Option("N", "logit: how many lags of the covariates to use."),
}


def _parameter(name: str, option: Option, panel: str) -> inspect.Parameter:
    flags = option.flags or (f"--{name.replace('_', '-')}",)
    declared = typer.Option(
        None,
        *flags,
        help=option.help,
        metavar=option.metavar or None,
        rich_help_panel=panel,
        show_default=False,
    )
    kind = (list[str] if option.parse is values.names else str if option.metavar else bool) | None
    return inspect.Parameter(f"_{name}", inspect.Parameter.KEYWORD_ONLY, default=declared, annotation=kind)


def _parsed(option: Option, given: Any) -> Any:
    if isinstance(given, list):  # an option that takes names may be repeated
        return [name for text in given for name in option.parse(text)]
    return option.parse(given) if isinstance(given, str) else given


def with_options(**groups: dict[str, Option]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command each group's options. It receives those that were set, parsed, as one dict per group."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            for group, options in groups.items():
                texts = {name: given.pop(f"_{name}") for name in options}
                given[group] = {
                    name: _parsed(options[name], text) for name, text in texts.items() if text is not None
                }
            command(**given)

        own = [one for one in inspect.signature(command).parameters.values() if one.name not in groups]
        shared = [
            _parameter(name, one, group.title())
            for group, options in groups.items()
            for name, one in options.items()
        ]
        run.__signature__ = inspect.Signature(own + shared)  # type: ignore[attr-defined]
        run.__annotations__ = {one.name: one.annotation for one in own + shared}
        return run

    return decorate
