"""The tables of `describe`, but for that of spells. `Description` documents their columns.

Every count is a total of the sequences' weights, and every table is long, with the group in its first column.

A `GroupedSeries` holds one series' `codes` along the timeline, and each sequence's weight and group. Its `totals`
adds up weighted items into a (groups, cells) array.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, CodeArray
from lagwise.workflow.questions.describe.grouped import GroupedSeries, labelled, ratio

MOST_TIMES = 1_000  # beyond this, neighbouring times are merged, or a long series would repeat its every row
MOST_FREQUENT = 10  # sequences listed for each group
_MOST_SPELT = 30  # spells in the text of a sequence


def share_table(series: GroupedSeries) -> pd.DataFrame:
    """A row for each state, at each time at which a group has any row."""
    intervals, times = series.time_axis.merged(MOST_TIMES)
    counts, n_states = series.counts_by_column(intervals, len(times)), len(series.labels)
    group, time = np.nonzero(counts.sum(axis=2))
    seen = counts[group, time]
    return pd.DataFrame(
        {
            "group": labelled(series.groups.labels, group.repeat(n_states)),
            "time": labelled(series.time_axis.labels(times), time.repeat(n_states)),
            "state": labelled(series.labels, np.tile(np.arange(n_states), len(seen))),
            "count": seen.ravel(),
            "share": (seen / seen.sum(axis=1, keepdims=True)).ravel(),
        }
    )


def time_in_state_table(series: GroupedSeries) -> pd.DataFrame:
    """A row for each group and state."""
    rows, n_states = np.flatnonzero(series.codes != HOLE), len(series.labels)
    sequences, states, sizes = series.sequence_of[rows], series.codes[rows], series.group_weights[:, None]
    steps = series.totals(sequences, states, n_states)
    visits = pd.unique(sequences * n_states + states)
    table = pd.DataFrame(
        {
            "group": labelled(series.groups.labels, np.arange(steps.size) // n_states),
            "state": labelled(series.labels, np.arange(steps.size) % n_states),
            "count": steps.ravel(),
            "share": ratio(steps, steps.sum(axis=1, keepdims=True)).ravel(),
            "mean_steps": ratio(steps, sizes).ravel(),
            "ever": ratio(series.totals(visits // n_states, visits % n_states, n_states), sizes).ravel(),
        }
    )
    clock = series.timeline.clock
    if clock is not None and clock.kind == "event":  # a state lasts from its event until the next
        is_followed = np.append(np.diff(series.sequence_of) == 0, False)
        waits = np.where(is_followed, clock.between(clock.values, np.roll(clock.values, -1)), 0.0)
        table["mean_time"] = ratio(series.totals(sequences, states, n_states, waits[rows]), sizes).ravel()
    return table


def transition_table(series: GroupedSeries) -> pd.DataFrame:
    """A row for each transition that a group makes. With thousands of states, most pairs never occur."""
    (sequences, pairs), n_states = series.transitions(), len(series.labels)
    places, keys = pd.factorize(series.groups.codes[sequences] * n_states**2 + pairs, sort=True)
    counts = np.bincount(places, series.weights[sequences], len(keys)).astype(np.float64)
    keys, counts = keys[counts > 0], counts[counts > 0]
    origins = pd.factorize(keys // n_states)[0]
    return pd.DataFrame(
        {
            "group": labelled(series.groups.labels, keys // n_states**2),
            "from": labelled(series.labels, keys // n_states % n_states),
            "to": labelled(series.labels, keys % n_states),
            "count": counts,
            "probability": counts / np.bincount(origins, counts)[origins],
        }
    )


def _spelt_out(codes: CodeArray, labels: tuple[object, ...]) -> str:
    """A sequence as its states and the lengths of their spells, such as "school/24-work/48". A hole is "?"."""
    edges = np.flatnonzero(np.diff(codes, prepend=HOLE - 1, append=HOLE - 1))
    spells = [
        f"{'?' if codes[start] == HOLE else labels[codes[start]]}/{stop - start}"
        for start, stop in pairwise(edges[: _MOST_SPELT + 1].tolist())
    ]
    n_left = len(edges) - 1 - len(spells)
    return "-".join(spells) + (f"-... ({n_left:,} more)" if n_left else "")


def frequent_table(series: GroupedSeries) -> pd.DataFrame:
    """The commonest whole sequences of each group. Ties are in the order in which they first occur."""
    offsets, content = series.timeline.offsets, series.codes.tobytes()
    whole = [content[start:stop] for start, stop in pairwise((offsets * series.codes.itemsize).tolist())]
    kinds = pd.factorize(np.fromiter(whole, dtype=object, count=len(whole)))[0]
    _, firsts, places = np.unique(
        series.groups.codes * len(whole) + kinds, return_index=True, return_inverse=True
    )
    table = pd.DataFrame(
        {"group": series.groups.codes[firsts], "first": firsts, "count": np.bincount(places, series.weights)}
    )
    table = table[table["count"] > 0].sort_values(["group", "count", "first"], ascending=[True, False, True])
    groups, shown, counts = (
        column.to_numpy() for _, column in table.groupby("group").head(MOST_FREQUENT).items()
    )
    return pd.DataFrame(
        {
            "group": labelled(series.groups.labels, groups),
            "sequence": [
                _spelt_out(series.codes[offsets[one] : offsets[one + 1]], series.labels) for one in shown
            ],
            "count": counts,
            "share": counts / series.group_weights[groups],
        }
    )
