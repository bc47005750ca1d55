"""`compare_groups`: check the input, count, permute and tabulate.

A `Grouping` gives each sequence the code of its group or stratum, and `pasts` gives each compared row its past.
`SequenceCounts` tabulates the *cells*, each a past with a next state. They are sorted by past, `firsts` has each
past's first cell, and `n_next` its number of cells. The test's p-values have one entry per past, and a last for all.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from lagwise.arrays import HOLE, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import Label, label_array
from lagwise.display.words import counted
from lagwise.errors import LagwiseError, listing
from lagwise.models.base.arguments import check_integer, check_number, make_generator
from lagwise.numerics.dependence import copies_of_sequences
from lagwise.workflow.questions.groups.factors import Grouping, grouping_of
from lagwise.workflow.questions.groups.homogeneity import SequenceCounts
from lagwise.workflow.questions.groups.pasts import pasts_of_contexts, pasts_of_order
from lagwise.workflow.questions.groups.permutations import (
    PermutationDesign,
    PermutationResult,
    permutation_test,
)
from lagwise.workflow.questions.groups.result import GroupComparison
from lagwise.workflow.questions.one_series import one_series

MOST_GROUPS = 50  # more are usually an id or a measurement, given by mistake
_FEWEST_PERMUTATIONS = 1_999  # by default; a p-value near 0.05 then has a standard error of 0.005
_MOST_PERMUTATIONS = 19_999
_AFFORDABLE_CELLS = 4e7  # permutations times the columns of counts, which bounds the default's work
_MOST_COPIES = 5e8  # NumPy's hypergeometric draws take fewer than a billion


def compare_groups(
    data: Any,
    by: Any,
    *,
    order: int = 1,
    contexts: Any = None,
    strata: Any = None,
    n_permutations: int | None = None,
    alpha: float = 0.05,
    random_state: Any = 0,
) -> GroupComparison:
    """Test whether groups of sequences move differently, and find the pasts after which they do.

    Whole sequences are assigned to the groups anew, so the p-values hold when sequences differ among
    themselves.

    Parameters
    ----------
    data
        A panel of sequences.
    by
        The name of a static covariate, several names to cross, or one label per sequence.
    order, contexts
        The pasts to compare: the last `order` states, or else the contexts of a fitted tree, or a list of
        pasts, each oldest first.
    strata
        In the same forms as `by`. Sequences change places only within a stratum.
    n_permutations : int, optional
        By default from 1,999 to 19,999, more with more pasts. If there are no more assignments than that,
        each is tried once.
    alpha : float
        The level of the overall test, and the false discovery rate among the pasts.
    random_state : int, Generator or None
        Seeds the permutations. The summary says where another seed could change a finding.

    Returns
    -------
    GroupComparison
        The overall p-value, and a test for each past.

    Examples
    --------
    >>> import lagwise as lw
    >>> people = [list("aaaabbbb")] * 10 + [list("abababab")] * 10
    >>> lw.compare_groups(people, by=["steady"] * 10 + ["restless"] * 10).p_value < 0.01
    True
    """
    contents, coded, labels = one_series(data, "compare_groups")
    alpha = check_number("alpha", alpha, 0, 1, strict=True)
    n_sequences = len(coded.offsets) - 1
    if n_sequences < 2:
        raise LagwiseError(
            "compare_groups needs several sequences, but the data are one. Tell them apart with id= or wide=. "
            "To compare periods of one series, use change_points."
        )
    if contexts is not None and order != 1:
        raise LagwiseError("order and contexts both say which pasts to compare. Give only one of them.")
    groups = grouping_of(contents, by, "by")
    if strata is None:
        stratum_of = Grouping(name="", codes=np.zeros_like(groups.codes), labels=[""])
    else:
        stratum_of = grouping_of(contents, strata, "strata")
    unlabelled = (groups.codes == HOLE) | (stratum_of.codes == HOLE)
    rows = np.flatnonzero(coded.fitting_rows(0, "use").mask & ~np.repeat(unlabelled, np.diff(coded.offsets)))
    if contexts is None:
        pasts = pasts_of_order(coded, rows, check_integer("order", order, 0, 100), labels)
    else:
        pasts = pasts_of_contexts(coded, rows, contexts, labels)
    if not len(pasts.rows):
        raise LagwiseError(
            f"No row has both a value of {groups.name!r} and a complete past. Look less far back with order=."
        )
    sequences, row_sequences = np.unique(coded.sequence_of(pasts.rows), return_inverse=True)
    groups, stratum_of = groups.among(sequences), stratum_of.among(sequences)
    design = PermutationDesign(groups.codes, stratum_of.codes, _copies(coded, sequences))
    _check_design(design, groups, stratum_of)
    weights = coded.weights_of(pasts.rows) / design.copies[row_sequences]
    counts = SequenceCounts(
        row_sequences, pasts.ids, coded.y[pasts.rows], weights, design.copies, design.strata
    )
    if n_permutations is None:
        # One past alone passes the false discovery rate at p = alpha / pasts. The least p-value is a third of that.
        wanted = 3 * np.count_nonzero(counts.n_next > 1) / alpha
        n_permutations = int(
            np.clip(min(wanted, _AFFORDABLE_CELLS / counts.width), _FEWEST_PERMUTATIONS, _MOST_PERMUTATIONS)
        )
    n_permutations = check_integer("n_permutations", n_permutations, 1, 10_000_000)
    tested = permutation_test(counts, design, n_permutations, make_generator(random_state))

    notes = list(contents.notes)
    if unlabelled.any():
        missing = groups.name if strata is None else f"{groups.name} or {stratum_of.name}"
        notes.append(f"Left out, as {missing} is missing: {counted(int(unlabelled.sum()), 'sequence')}.")
    if len(pasts.rows) < len(rows):
        notes.append(
            f"Left out, as a start or a hole cuts the past short: {counted(len(rows) - len(pasts.rows), 'row')}. "
            "How sequences start was not tested."
        )
    if coded.sampled:
        notes.append("The weights are taken as sampling weights: each stays with its sequence.")
    elif coded.weights is not None and contents.weight_kind is None:
        notes.append("Whole weights count copies. For survey weights, pass weight_kind='sampling'.")
    table, transitions = _tables(counts, design, tested, alpha, pasts.names, labels, groups.labels)
    return GroupComparison(
        statistic=float(table["statistic"].sum()),
        df=int(table["df"].sum()),
        p_value=float(tested.p_values[-1]),
        smallest_p_value=float(tested.smallest[-1]),
        table=table,
        transitions=transitions,
        sizes=pd.Series(design.members().sum(axis=1).astype(np.int64), groups.labels, name="sequences"),
        by=groups.name,
        strata=None if strata is None else stratum_of.name,
        n_permutations=tested.n_assignments,
        exact=tested.exact,
        alpha=alpha,
        notes=notes,
    )


def _copies(data: Coded, sequences: IntArray) -> IntArray:
    """Return the whole number of copies of each sequence that change groups one by one."""
    weights = copies_of_sequences(data)[sequences]
    return np.ceil(weights * min(1.0, _MOST_COPIES / weights.sum())).astype(np.int64)


def _check_design(design: PermutationDesign, groups: Grouping, stratum_of: Grouping) -> None:
    """Refuse groups that cannot be compared."""
    if design.n_groups < 2:
        raise LagwiseError(
            f"Every sequence with a row to compare has {groups.name!r} equal to {listing(groups.labels)}. "
            "Choose a covariate that splits the sequences into groups."
        )
    each_is_alone = design.n_groups > 2 and design.n_groups == design.copies.sum()
    if design.n_groups > MOST_GROUPS or each_is_alone:
        raise LagwiseError(
            f"{groups.name!r} has {design.n_groups:,} values among {design.copies.sum():,} sequences. Cut it "
            f"into a few groups (at most {MOST_GROUPS}), or let ChainMixture find the groups."
        )
    if not design.mixed_strata():
        raise LagwiseError(
            f"Each stratum of {stratum_of.name!r} holds only one group of {groups.name!r}, so the two cannot be "
            "told apart. Use coarser strata, or none."
        )


def _tables(
    counts: SequenceCounts, design: PermutationDesign, tested: PermutationResult, alpha: float, pasts: list[str],
    states: tuple[Label, ...], groups: list[Any],
) -> tuple[pd.DataFrame, pd.DataFrame]:  # fmt: skip
    """Return `GroupComparison.table` and `transitions`, given the names of the pasts, states and groups."""
    shares, errors, rows = counts.probabilities(design.members())
    df = (counts.n_next - 1) * (np.count_nonzero(rows, axis=0) - 1)
    # A past too rare to reach alpha under any assignment would only weaken the others (Tarone, "A modified
    # Bonferroni method for discrete data"). The q-values of the rest are Benjamini and Hochberg's.
    within_reach = tested.smallest[:-1] <= alpha
    q_values = np.full(len(pasts), np.nan)
    q_values[within_reach] = false_discovery_control(tested.p_values[:-1][within_reach])
    spread = np.nanmax(shares, axis=0) - np.nanmin(shares, axis=0)
    # For each past, this is the cell whose probability differs most between the groups.
    widest = np.lexsort((-spread.round(12), counts.cell_pasts))[counts.firsts]
    high, low = np.nanargmax(shares[:, widest], axis=0), np.nanargmin(shares[:, widest], axis=0)
    state_names, group_names = label_array(states)[counts.cell_states], np.fromiter(groups, dtype=object)
    table = pd.DataFrame(
        {
            "rows": counts.rows,
            "statistic": counts.likelihood_ratios(design.members()),
            "df": df,
            "p_value": np.where(df > 0, tested.p_values[:-1], np.nan),
            "q_value": np.where(df > 0, q_values, np.nan),
            "differs": (df > 0) & (q_values <= alpha),
            "next": np.where(df > 0, state_names[widest].astype(object), None),
            "highest": np.where(df > 0, group_names[high], None),
            "lowest": np.where(df > 0, group_names[low], None),
            "difference": np.where(df > 0, spread[widest], np.nan),
            "standard_error": np.where(df > 0, np.hypot(errors[high, widest], errors[low, widest]), np.nan),
        },
        pd.Index(pasts, name="past"),
    )
    transitions = pd.DataFrame(
        {
            "past": np.repeat(np.array(pasts, dtype=object)[counts.cell_pasts], len(groups)),
            "next": np.repeat(state_names, len(groups)),
            "group": np.tile(group_names, counts.n_cells),
            "probability": shares.T.ravel(),
            "standard_error": errors.T.ravel(),
            "rows": rows[:, counts.cell_pasts].T.ravel(),
        }
    )
    return table.sort_values(["p_value", "statistic"], ascending=[True, False]), transitions
