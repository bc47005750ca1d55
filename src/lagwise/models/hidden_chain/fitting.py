"""Fit a `HiddenMarkovChain`: check its size, run the search, and add errors, names and a verdict on identification.

`search` finds the maximum of the likelihood. This file decides which covariates it gets, and turns its result into
the `FittedHiddenChain` that is saved, with the notes and warnings for the user. The estimator's `_fit` calls it.

An `Expectation` is an E step. It has the `parameters`, and the expected (origins, outcomes) `total_counts` of each
table: the first hidden state, the hidden transitions, and each series' emissions. An emission's origin is a hidden
state with the last `order` labels. `label_counts` and `label_shares` sum those by (hidden states, labels).
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.errors import ConvergenceWarning, LagwiseError, warn
from lagwise.models.hidden_chain.em import Expectation
from lagwise.models.hidden_chain.fitted import FittedHiddenChain, names_by_emissions
from lagwise.models.hidden_chain.parameters import (
    MOST_HISTORIES,
    MOST_PASTS,
    HiddenParameters,
    LogitTable,
    whole_contexts,
)
from lagwise.models.hidden_chain.search import HiddenFit, HiddenSearch, label_counts, label_shares
from lagwise.models.hidden_chain.standard_errors import HiddenErrors, standard_errors
from lagwise.models.hidden_chain.starts import HiddenStructure
from lagwise.models.shared.inputs.learning import dropped_notes, informative_covariates
from lagwise.numerics.dependence import is_panel


class HiddenEstimate(NamedTuple):
    """The fitted model, with the figures and the notes of its fit."""

    fitted: FittedHiddenChain
    loglik: float
    n_params: float
    n_obs: float
    notes: list[str]


def check_size(structure: HiddenStructure, n_labels: tuple[int, ...]) -> None:
    """Refuse a model whose passes would take too long. `n_labels` are those of each series."""
    if structure.n_hidden**structure.hidden_order > MOST_HISTORIES:
        raise LagwiseError(
            f"{structure.n_hidden:,} hidden states at hidden_order={structure.hidden_order} make more than "
            f"{MOST_HISTORIES} histories. Lower either, or pool rare states with keep=."
        )
    if math.prod(n_labels) ** structure.order > MOST_PASTS:
        raise LagwiseError(
            f"{math.prod(n_labels):,} states at order={structure.order} make more than {MOST_PASTS} pasts. Lower "
            "order, or pool rare states with keep=."
        )


def _why_unidentified(
    search: HiddenSearch, best: HiddenFit, single: HiddenFit, errors: HiddenErrors | None
) -> str:
    """Give the first of three signs that the data do not determine the parameters, or else "".

    `single` is the fit with one hidden state.
    """
    if best.parameters.n_hidden == 1:
        return ""
    # Without covariates, the data are the frequencies of labels^length possible sequences, of which all but one
    # are free. Logarithms keep that number from overflowing, and the 0.5 keeps rounding from deciding a tie.
    longest = int((search.spans.stops - search.spans.starts).max())
    log_patterns = longest * math.log(math.prod(search.data.n_states))
    if not best.parameters.features and log_patterns < math.log(best.n_params + 0.5):
        return "it has more parameters than sequences this short have distinct patterns"
    if errors is not None and errors.is_flat:
        return "very different probabilities fit these data equally well"
    # This is AIC, the mildest of the usual criteria. Hidden states that emit alike have no determined transitions.
    if best.loglik - single.loglik < best.n_params - single.n_params:
        return "one hidden state fits these data as well"
    return ""


def _with_smoothed_starts(expected: Expectation, hidden_shares: FloatArray) -> HiddenParameters:
    """Add one imaginary first row, drawn like any other row, to the few that data other than a panel have.

    By maximum likelihood, one series would have every later sequence start exactly as it did. This changes the
    first hidden state, and the emissions of rows whose past labels reach back before their sequence.
    """
    parameters, (first_counts, _, *emission_counts) = expected.parameters, expected.total_counts
    first = LogitTable.of((first_counts + hidden_shares) / (first_counts.sum() + 1))
    emissions = []
    for table, counts, shares in zip(
        parameters.emissions, emission_counts, label_shares(expected), strict=True
    ):
        n_labels = shares.shape[1]
        shape = (parameters.n_hidden, -1, n_labels)  # the middle axis is the past labels
        weights = (counts.reshape(shape) + shares[:, None]) * table.allowed.reshape(shape)
        unchanged = whole_contexts(n_labels, parameters.order)  # the pasts that lie within their sequence
        weights[:, unchanged] = table.at_mean().reshape(shape)[:, unchanged]
        emissions.append(LogitTable.of((weights / weights.sum(axis=2, keepdims=True)).reshape(-1, n_labels)))
    return parameters.with_tables([first, parameters.transitions, *emissions])


def _search_notes(best: HiddenFit, errors: HiddenErrors | None, unidentified: str) -> list[str]:
    """Say how the search went, and warn where its result is in doubt."""
    notes = [] if best.starts is None else [best.starts.report()]
    if unidentified:
        warn(f"The hidden chain is not identified: {unidentified}. See summary().", ConvergenceWarning)
    elif not best.expected.converged:
        notes.append(
            "EM was still improving when it stopped: the hidden states are hard to tell apart. Try fewer."
        )
        warn(notes[-1], ConvergenceWarning)
    if errors is None:
        notes.append(
            "The model is too large for standard errors, so its identification was not checked in full."
        )
    return notes


def _covariate_notes(data: Coded, kept: list[int], rows: IntArray, n_hidden: int) -> list[str]:
    """Say what became of the covariates. `kept` are the places of those that the search was given."""
    if kept and n_hidden == 1:
        return [
            "Covariates act on the moves between hidden states, so with one hidden state they are not used."
        ]
    notes = dropped_notes(data, kept)
    if kept and np.isnan(data.values_at(rows[data.steps_before(rows) > 0])[kept]).any():
        notes.append("Where a covariate is missing, it is taken at its mean.")
    return notes


def estimate(
    data: Coded,
    schema: Schema,
    structure: HiddenStructure,
    n_starts: int,
    rng: np.random.Generator,
    *,
    choose: bool,
) -> HiddenEstimate:
    """Fit `structure`, or with `choose` the best of up to its number of hidden states."""
    check_size(structure, data.n_states)
    rows = np.flatnonzero(data.fitting_rows(depth=0, initial="use", series=0).mask)
    covariates = informative_covariates(data, rows)  # all but those that the others determine
    features = tuple(place for place, column in enumerate(data.columns) if column.covariate in covariates)
    has_many_starts = is_panel(data)  # a few sequences have too few first states to estimate slopes from
    static = tuple(place for place in features if has_many_starts and data.columns[place].role == "static")
    search = HiddenSearch(data, structure.order, rng, first_features=static, features=features)

    tried_numbers = None
    if choose:
        fits = search.try_numbers(structure, n_starts)
        single, best = fits[0], min(fits, key=lambda one: one.lower_bic)
        tried_numbers = np.array(
            [(one.loglik, one.n_params, one.bic, one.bic_without_covariates) for one in fits]
        )
    else:
        single = search.fit(HiddenStructure(n_hidden=1, order=structure.order), n_starts=1)
        best = search.fit(structure, n_starts)
    errors = standard_errors(search, best.expected)
    unidentified = _why_unidentified(search, best, single, errors)

    final, emitted = best.expected, label_shares(best.expected)
    visits = np.sum([counts.sum(axis=1) for counts in label_counts(final)], axis=0)
    hidden_shares = visits / visits.sum()
    if not has_many_starts:
        final = search.expectation(_with_smoothed_starts(final, hidden_shares))
    if structure.are_labels:
        names = [repr(label) for label in schema.series[0].labels]  # users are shown the labels themselves
    else:
        names = names_by_emissions(final.parameters, emitted, schema)
    fitted = FittedHiddenChain(
        parameters=final.parameters,
        are_labels=structure.are_labels,
        names=names,
        emitted=np.hstack(emitted),
        shares=hidden_shares,
        errors=errors,
        tried=tried_numbers,
        unidentified=unidentified,
    )
    notes = _search_notes(best, errors, unidentified) + _covariate_notes(data, covariates, rows, len(names))
    return HiddenEstimate(fitted, final.loglik, best.n_params, best.n_obs, notes)
