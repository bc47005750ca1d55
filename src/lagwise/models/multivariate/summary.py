"""The summary of a model: who drives whom in words, the tables, and notes on what not to read into them.

The estimator's `summary` calls `describe`. The plot of links uses `found_links` too, so the two agree.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. A link is a source that helps to predict a target, and its influence is how far knowing it moves the
probabilities.

`system.inference.influence` is (targets, sources, lags + 1), with all lags together last. Each field of
`system.inference.tests` is (targets, sources), and `errors` has an entry for each target. An equation's `intercept`
is None for a mixture, and a number for the probit link. `tables.has_ranges` says whether the weights are known only
to lie in a range, and `tables.causes_of` names any trend, season or individual differences that two series share.
"""

import math
from collections.abc import Iterable

import numpy as np

from lagwise.arrays import BoolArray
from lagwise.display.summary import Section, Summary
from lagwise.display.words import joined
from lagwise.models.multivariate import tables
from lagwise.models.multivariate.fitted import FittedSystem

LEVEL = 0.05
_WIDE_ERROR = 0.25  # a 95% interval then spans the whole range of a weight
_ROWS_PER_DF = 5  # the usual rule for trusting a chi-square test
_MOST_FINDINGS = 8  # targets that get a sentence of their own
_ESTIMATORS = {
    "joint": "mixture, by joint maximum likelihood",
    "two-step": "mixture, in two steps",
    "lp": "mixture, by linear programme",
    "probit": "MTD-probit, in two steps",
}
_WEIGHT_CAPTIONS = {
    "joint": "Errors allow for the estimation of the components.",
    "two-step": "Errors are conditional on the first step: they take the components as known.",
    "lp": "The linear programme gives no standard errors.",
    "probit": "Weights may be negative. Errors are conditional on the first step: they take the components as known.",
    "given": "",
}


def found_links(system: FittedSystem) -> BoolArray:
    """(targets, sources): the links that pass Holm's procedure within each target, or that were given.

    Of m p-values, the smallest is compared with LEVEL / m, the next with LEVEL / (m - 1), and so on until one fails.
    """
    if system.method == "given":
        return system.inference.influence[:, :, -1] > 0
    p_values = system.inference.tests.p_value
    ranks = np.argsort(p_values, axis=1, kind="stable")
    passes = np.take_along_axis(p_values, ranks, axis=1) <= LEVEL / np.arange(len(p_values), 0, -1)
    found = np.zeros(p_values.shape, dtype=bool)
    np.put_along_axis(found, ranks, np.logical_and.accumulate(passes, axis=1), axis=1)
    return found


def untested_links(system: FittedSystem) -> BoolArray:
    """(targets, sources): the links with no test. A source with no degrees of freedom shows nothing that the others
    do not.
    """
    tests = system.inference.tests
    return (np.isnan(tests.p_value) | (tests.df == 0)) & (system.method != "given")


def _sources(system: FittedSystem, target: int, sources: Iterable[int]) -> str:
    """The names of some sources, as a list in words."""
    return joined(["its own past" if one == target else system.names[one] for one in sources], 5)


def _finding(system: FittedSystem, target: int, found: BoolArray, untested: BoolArray) -> str:
    """The sentences on one target. Links that a shared pattern could explain are set apart."""
    name = system.names[target] if len(found) > 1 else "the series"
    subject = name if len(found) > 1 else "The series"
    if untested.all():
        return f"What drives {name} is untested."
    ranks = np.argsort(-system.inference.influence[target, :, -1], kind="stable")
    causes = {one: tables.causes_of(system, target, one) for one in ranks[found[ranks]].tolist()}
    sentences = [] if causes else [f"No single source is shown to drive {name}."]
    if clear := [one for one, cause in causes.items() if not cause]:
        sentences.append(f"{subject} is driven by {_sources(system, target, clear)}.")
    for cause in dict.fromkeys(filter(None, causes.values())):  # each distinct cause, in order
        doubted = [one for one in causes if causes[one] == cause]
        who = "it shows" if doubted == [target] else "both show"
        sentences.append(
            f"{subject} is predicted by {_sources(system, target, doubted)}, but {who} {cause}, which can "
            "pass for a link."
        )
    if untested.any():
        sentences.append(
            f"Untested for {name}: {_sources(system, target, np.flatnonzero(untested).tolist())}."
        )
    return " ".join(sentences)


def _findings(system: FittedSystem) -> list[str]:
    """The sentences that open the summary."""
    found, untested = found_links(system), untested_links(system)
    if untested.all():
        return ["Nothing was tested, so no series is shown to drive another."]
    sentences = [
        _finding(system, one, found[one], untested[one]) for one in range(min(len(found), _MOST_FINDINGS))
    ]
    if len(found) > _MOST_FINDINGS:
        sentences.append(f"drives() has all {len(found):,} series.")
    return sentences


def _notes(system: FittedSystem, n_obs: float) -> list[str]:
    """The caveats that apply, each naming the targets concerned."""
    errors, equations = system.inference.errors, system.equations
    mixture, tests = equations[0].intercept is None, system.inference.tests
    wide = [one.identified and mixture and bool((one.weights > _WIDE_ERROR).any()) for one in errors]
    without_prior = (
        " The log-likelihood is the highest reached without it." if system.method == "joint" else ""
    )
    cases = [  # for each note, the targets that it holds for and its text
        (
            [not one.identified and not tables.has_ranges(system) for one in errors],
            "The data do not identify the weights of {}. Rank its sources by influence.",
        ),
        (
            [bool(one.close_maxima) for one in equations],
            "For {} the likelihood has another maximum, nearly as high, with other weights. Any standard errors of "
            "the weights are widened to reach it.",
        ),
        (
            wide,
            "The data barely identify the weights of {}: a 95% interval spans 0 to 1. Rank sources by influence.",
        ),
        (
            [one.separated for one in equations],
            "For {} no finite maximum was found, so a weak normal prior keeps the coefficients finite. The usual "
            "cause is separation, where a state is absent or perfectly predicted within a component; another "
            "is a model too large for the search to tell." + without_prior,
        ),
        (
            [one.intercept == -math.inf for one in equations],
            "For {} the intercept runs off to minus infinity. The limit is reported: probabilities proportional "
            "to the exponential of the weighted sum. Its weights are on that scale.",
        ),
        (
            [system.method != "given" and bool(np.isnan(one).any()) for one in tests.p_value],
            "The sources of {} are untested: there are too many parameters, too few rows with a whole past, or "
            "one sequence outweighs the rest. Lower order, merge states or use fewer series. Influence "
            "without a test may be noise.",
        ),
        (
            [bool((one == 0).any()) for one in tests.df],
            "For {} a source could not be tested, as it or the target is constant in the rows used, or another "
            "source repeats it.",
        ),
        (
            [bool(np.nansum(one) * _ROWS_PER_DF > n_obs) for one in tests.df],
            "The tests for {} have few rows for their degrees of freedom, so their p-values are rough.",
        ),
    ]
    notes = [
        text.format(joined([name for name, flag in zip(system.names, flags, strict=True) if flag], 6))
        for flags, text in cases
        if any(flags)
    ]
    if tables.has_ranges(system):
        notes.append(
            "Without covariates the data do not identify the weights: each can lie anywhere from its lowest to "
            "its highest value with the same fit. Influence and the tests are identified."
        )
    if system.method in ("two-step", "lp") and system.weights[0].size > 1:
        notes.append(
            "These weights do not converge to the true ones, as a component fitted alone is not the mixture's "
            "component. Prefer estimator='joint'."
        )
    return notes


def _tests_caption(system: FittedSystem) -> str:
    """What the table of tests assumes."""
    if untested_links(system).all() or system.method == "given":
        return ""
    rows = (
        "They take the rows as independent given the last states."
        if np.isnan(system.inference.tests.inflation).all()
        else "They allow for sequences that differ and for slow movement, which multiply the scores' variance "
        "by the inflation."
    )
    return (
        f"Score tests that a source adds nothing, at any lag, to the other series and the covariates. {rows} The "
        "sentences above allow for testing several sources, at level 5%. To drive is to help predict: a cause "
        "that is not in the data can do that too."
    )


def describe(system: FittedSystem, n_obs: float) -> Summary:
    """The summary of a model that was fitted on `n_obs` rows."""
    weights, caption = tables.weight_table(system), _WEIGHT_CAPTIONS[system.method]
    if tables.has_ranges(system):
        caption = "The weights are not identified, so they have a range and no standard error."
    elif system.method in ("joint", "two-step", "probit"):
        caption += " These p-values assume a weight that is not 0, so use the next table to test a source."
    influence = (
        "Influence is the mean probability that moves between the target's states once the source is known."
    )
    links = tables.drive_table(system).dropna(axis=1, how="all")
    sections = [
        Section("Weights", weights, f"{caption} {influence}".strip()),
        Section(
            "Who drives whom",
            links if links["caveat"].any() else links.drop(columns="caveat"),
            _tests_caption(system),
        ),
        Section(
            "Equations",
            tables.equation_table(system).dropna(axis=1, how="all"),
            "Predictions move towards the states' frequencies by the shrinkage. Estimates and loglik do not.",
        ),
    ]
    if any(one.other_maxima for one in system.equations):
        caption = "The weights at each maximum found. Shortfall is the log-likelihood lost against the first."
        modes = tables.mode_table(system).round(3)
        sections.append(
            Section(
                "Maxima of the likelihood",
                modes[modes.groupby("target")["shortfall"].transform("size") > 1],
                caption,
            )
        )
    link = "mixture" if system.equations[0].intercept is None else "MTD-probit"
    facts = {"Model": _ESTIMATORS.get(system.method, link)}
    return Summary("Multivariate Markov chain", _findings(system), facts, sections, _notes(system, n_obs))
