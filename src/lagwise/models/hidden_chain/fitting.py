"""Fit a `HiddenMarkovChain`: check its size, run the search, and add errors, names and a verdict on identification."""

import math

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.errors import ConvergenceWarning, LagwiseError, warn
from lagwise.models.hidden_chain.em import PSEUDO_COUNT, Expectation
from lagwise.models.hidden_chain.fitted import FittedHiddenChain, names_by_emissions
from lagwise.models.hidden_chain.parameters import (
    MOST_HISTORIES,
    MOST_PASTS,
    HiddenParameters,
    LogitTable,
    whole_contexts,
)
from lagwise.models.hidden_chain.search import HiddenFit, HiddenSearch, label_counts
from lagwise.models.hidden_chain.standard_errors import HiddenErrors, standard_errors
from lagwise.models.hidden_chain.starts import HiddenStructure
from lagwise.models.shared.inputs.learning import dropped_notes, informative_covariates
from lagwise.numerics.dependence import is_panel


def check_size(structure: HiddenStructure, n_states: tuple[int, ...]) -> None:
    """Refuse a model whose passes would take too long."""
    if structure.n_hidden**structure.hidden_order > MOST_HISTORIES:
        raise LagwiseError(
            f"{structure.n_hidden:,} hidden states at hidden_order={structure.hidden_order} make more than "
            f"{MOST_HISTORIES} histories. Lower either, or keep fewer states with keep=."
        )
    if math.prod(n_states) ** structure.order > MOST_PASTS:
        raise LagwiseError(
            f"{math.prod(n_states):,} states at order={structure.order} make more than {MOST_PASTS} pasts. Lower "
            "order, or keep fewer states with keep=."
        )


def _why_unidentified(
    search: HiddenSearch, best: HiddenFit, single: HiddenFit, errors: HiddenErrors | None
) -> str:
    """Give the first of three signs that the data do not determine the parameters, or else nothing."""
    if best.parameters.n_hidden == 1:
        return ""
    longest = int((search.spans.stops - search.spans.starts).max())
    if not best.parameters.features and longest * math.log(math.prod(search.data.n_states)) < math.log(
        best.n_params + 0.5
    ):
        return "it has more parameters than sequences this short have distinct patterns"
    if errors is not None and errors.is_flat:
        return "very different probabilities fit these data equally well"
    if (
        best.loglik - single.loglik < best.n_params - single.n_params
    ):  # AIC, the mildest of the usual criteria
        return "one hidden state fits these data as well"
    return ""


def _with_smoothed_starts(
    expected: Expectation, shares: FloatArray, label_shares: list[FloatArray]
) -> HiddenParameters:
    """Add one imaginary start, drawn like any other row, to the few that data other than a panel have.

    By maximum likelihood, one series would have every later sequence start exactly as it did.
    """
    parameters, (first, _, *emitted) = expected.parameters, expected.counts
    tables = [LogitTable.of((first[0] + shares) / (first[0].sum() + 1)), parameters.transitions]
    for table, counts, own in zip(parameters.emissions, emitted, label_shares, strict=True):
        shape = (parameters.n_hidden, -1, own.shape[1])
        probabilities = (counts[0].reshape(shape) + own[:, None]) * table.allowed.reshape(shape)
        whole = whole_contexts(own.shape[1], parameters.order)
        probabilities[:, whole] = table.at_mean().reshape(shape)[:, whole]
        probabilities /= probabilities.sum(axis=2, keepdims=True)
        tables.append(LogitTable.of(probabilities.reshape(table.allowed.shape)))
    return parameters.with_tables(tables)


def _covariate_notes(data: Coded, kept: list[int], rows: IntArray) -> list[str]:
    notes = dropped_notes(data, kept)
    if np.isnan(data.values_at(rows[data.steps_before(rows) > 0])[kept]).any():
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
) -> tuple[FittedHiddenChain, HiddenFit, list[str]]:
    """Fit `structure`, or with `choose` the best of up to its number of hidden states. Also return the notes."""
    check_size(structure, data.n_states)
    rows = np.flatnonzero(data.fitting_rows(0, "use", series=0).mask)
    covariates = informative_covariates(data, rows)
    features = tuple(place for place, column in enumerate(data.columns) if column.covariate in covariates)
    # A few sequences have too few first states to estimate slopes from.
    static = (
        tuple(place for place in features if data.columns[place].role == "static") if is_panel(data) else ()
    )
    search, tried = HiddenSearch(data, structure.order, rng, static, features), None
    if choose:
        fits = search.try_numbers(structure, n_starts)
        single, best = fits[0], min(fits, key=lambda one: one.score)
        tried = np.array([(one.loglik, one.n_params, one.bic, one.bic_without_covariates) for one in fits])
    else:
        single, best = search.fit(HiddenStructure(1, structure.order), 1), search.fit(structure, n_starts)
    parameters, errors = best.parameters, standard_errors(search, best.expected)
    counts = [one + PSEUDO_COUNT for one in label_counts(best.expected)]
    label_shares = [one / one.sum(axis=1, keepdims=True) for one in counts]
    if structure.are_labels:
        names = [repr(label) for label in schema.series[0].labels]  # shown as the labels themselves
    else:
        names = names_by_emissions(parameters, label_shares, schema)
    visits = np.sum([one.sum(axis=1) for one in counts], axis=0)
    shares, unidentified = visits / visits.sum(), _why_unidentified(search, best, single, errors)
    if not is_panel(data):
        parameters = _with_smoothed_starts(best.expected, shares, label_shares)
        best = best._replace(
            expected=search.expectation(parameters)._replace(converged=best.expected.converged)
        )
    fitted = FittedHiddenChain(
        parameters,
        structure.are_labels,
        names,
        np.hstack(label_shares),
        shares,
        errors,
        tried,
        unidentified,
    )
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
    if parameters.features:
        notes += _covariate_notes(data, covariates, rows)
    elif features:
        notes.append(
            "Covariates act on the moves between hidden states, so with one hidden state they are not used."
        )
    return fitted, best, notes
