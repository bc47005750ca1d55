"""The spells of a series, which are its unbroken runs of one state, and how long they last.

A spell is *unfinished* if its sequence ends, or a hole follows, before the state is seen to change. Its length is
then only a lower bound, so a plain mean of lengths is too short. The survival curve allows for that, by the
product-limit estimate of Kaplan and Meier, "Nonparametric estimation from incomplete observations".

A `GroupedSeries` holds one series' `codes` along the timeline, and each sequence's weight and group. Its `totals`
adds up weighted items into a (groups, cells) array.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, BoolArray, IntArray
from lagwise.workflow.questions.describe.grouped import GroupedSeries, labelled, ratio

_ROUNDING = 1e-12  # so that a survival of exactly one half counts as reaching it


class ObservedSpells(NamedTuple):
    """Each field has an entry for every spell."""

    sequence: IntArray
    state: IntArray
    length: IntArray  # in steps, as far as it was seen
    finished: BoolArray
    follows_hole: BoolArray  # then it may have begun earlier


def spells_of(series: GroupedSeries) -> ObservedSpells:
    """Cut each sequence wherever its state changes. Runs of holes are left out."""
    codes, is_first = series.codes, np.diff(series.sequence_of, prepend=-1) > 0
    starts = np.flatnonzero(is_first | (np.diff(codes, prepend=HOLE) != 0))
    states, goes_on = codes[starts].astype(np.int64), ~is_first[starts[1:]]
    finished = np.append(goes_on & (states[1:] != HOLE), False)
    follows_hole = np.append(False, goes_on & (states[:-1] == HOLE))
    fields = series.sequence_of[starts], states, np.diff(starts, append=len(codes)), finished, follows_hole
    return ObservedSpells._make(field[states != HOLE] for field in fields)


def survival_of(series: GroupedSeries, spells: ObservedSpells) -> pd.DataFrame:
    """The share of spells that last more than each `length`, by the codes of their `group` and `state`.

    It is the product, over the lengths so far, of one minus the share of the spells at risk that ended there. An
    unfinished spell of length n is at risk only up to n - 1, as its next step was not seen. A spell that follows a hole
    is left out, as its age is unknown. The first spell of a sequence is taken to begin with it.
    """
    weights = series.weights[spells.sequence]
    last_at_risk = np.where(spells.finished, spells.length, spells.length - 1)
    used = ~spells.follows_hole & (last_at_risk > 0) & (weights > 0)
    columns = {
        "group": series.groups.codes[spells.sequence],
        "state": spells.state,
        "length": last_at_risk,
        "leaving": weights,
        "ended": np.where(spells.finished, weights, 0.0),
    }
    table = pd.DataFrame(columns)[used].groupby(["group", "state", "length"], as_index=False).sum()
    at_risk = table[::-1].groupby(["group", "state"])["leaving"].cumsum()
    table["survival"] = (1 - table["ended"] / at_risk).groupby([table["group"], table["state"]]).cumprod()
    return table[["group", "state", "length", "survival"]]


def spell_table(series: GroupedSeries) -> pd.DataFrame:
    """A row for each group and state that has a spell. `Description.spells` lists the columns."""
    spells, n_states = spells_of(series), len(series.labels)
    count, unfinished, steps = (
        series.totals(spells.sequence, spells.state, n_states, values).ravel()
        for values in (1.0, ~spells.finished, spells.length)
    )
    longest, median = np.zeros(len(count), dtype=np.int64), np.full(len(count), np.nan)
    np.maximum.at(longest, series.groups.codes[spells.sequence] * n_states + spells.state, spells.length)
    survival = survival_of(series, spells)
    halved = survival[survival["survival"] <= 0.5 + _ROUNDING].drop_duplicates(["group", "state"])
    median[(halved["group"] * n_states + halved["state"]).to_numpy()] = halved["length"]
    cells = np.flatnonzero(count > 0)
    return pd.DataFrame(
        {
            "group": labelled(series.groups.labels, cells // n_states),
            "state": labelled(series.labels, cells % n_states),
            "count": count[cells],
            "unfinished": unfinished[cells],
            "mean_length": ratio(steps, count)[cells],
            "median_length": median[cells],
            "longest": longest[cells],
        }
    )
