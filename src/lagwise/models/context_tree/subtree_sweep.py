"""Score every subtree of the tree of all pasts in one sweep over the sorted pasts, without building that tree.

For each node the sweep finds its score as a leaf, the best score of the subtrees that split it, and the log of their
sum. These are the recursions of context-tree maximising and weighting (Kontoyiannis et al., "Bayesian Context
Trees"). `full_tree` runs the sweep, and builds only the nodes that then prove to matter.

The sweep visits the tree from the leaves up, as one does a suffix tree from its suffix array. Neighbouring entries
part at the depth given by `shared`, so a stack of *open* nodes is all that it needs to know of the tree. It visits
only the nodes at which pasts part. A string of nodes with one child each has the same counts throughout, and so a
closed form. The cost therefore follows the number of entries, whatever the depth.

An *entry* is one row, or several with the same past and next state. A node is a past, and the entries that share it
are a *run* of neighbours. On the log scale, the recursions for a node u are

    stop(u)  = fit(u) + the prior or penalty of a leaf
    best(u)  = own(u) + sum over children v of max(stop(v), best(v))
    total(u) = own(u) + sum over children v of log(exp(stop(v)) + exp(total(v)))

where fit(u) is the log-likelihood or evidence of u's counts, and own(u) is the score of the split itself. A child
that never occurred adds a leaf's prior or penalty to `best`, and 0 to `total`, since its prior sums to 1.

`NodeScoring` holds the method's constants. Its `kind` is JEFFREYS or HIERARCHICAL (two Bayesian priors), BIC or
DIVERGENCE (likelihood-ratio tests), numbered in that order. `leaf` is added to a leaf, `last_leaf` to one that could
not be split, and `split` to an inner node. `depth` is the longest context. With counts n_a of K distinct next
states, and N in all, fit = sum of cell(n_a) + size(N) + variety(K). The rows CELL, SIZE and VARIETY of `tables` hold
those three functions at small whole numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.models.context_tree.node_scores import (
    BIC,
    CELL,
    DIVERGENCE,
    HIERARCHICAL,
    SIZE,
    VARIETY,
    NodeScoring,
)
from lagwise.models.context_tree.sorted_pasts import DepthArray
from lagwise.models.shared.trees.subtree_passes import NEGLIGIBLE_LOG
from lagwise.numerics.jit import helper, lean_kernel, vector_helper

# The columns of a *record*, which describes the deepest node that holds a whole run of entries.
DEPTH = 0
END = 1  # why no deeper node holds them all: one of the three reasons below
FIT = 2  # its score as a leaf, before the prior
LINK = 3  # the score of splitting a node above it that has the same counts
OWN = 4  # the score of splitting it, before its children
TOTAL = 5  # the log of the sum over the subtrees that split it
BEST = 6  # the best of those; for DIVERGENCE, the largest statistic below it
RECORD = 7  # the number of columns
# The run's pasts part below the node; or the node is as deep as allowed; or the past meets a start or a hole.
BRANCHES, FULL_DEPTH, RUNS_OUT = range(3)


class SortedEntries(NamedTuple):
    """The arrays of `SortedPasts` that the sweep reads."""

    following: CodeArray  # each entry's next state
    weights: FloatArray  # empty if all are 1
    shared: DepthArray  # the steps of past that an entry has in common with the one before
    lengths: DepthArray  # the steps before its past runs out; empty if no past does


class SweptRuns(NamedTuple):
    """What the sweep writes."""

    records: FloatArray  # (runs, RECORD)
    ends: IntArray  # (runs,): where each run's counts end in the next two
    states: CodeArray  # during the sweep, these two are a stack of the counts of the open nodes' finished children
    counts: FloatArray
    noted_runs: IntArray  # (noted nodes, 2): the start and stop of the large nodes within the runs
    noted: FloatArray  # their records


class OpenNodes(NamedTuple):
    """The stack of nodes that have children still to come, from the root down. Place 0 stands above the root."""

    depth: IntArray
    start: IntArray  # its first entry
    first: IntArray  # where its children's counts begin on the stack of counts
    first_judged: IntArray  # where those begin that judge its split
    n_children: IntArray  # so far, without one whose past runs out
    total: FloatArray  # the sum of their log totals
    best: FloatArray  # the sum of their best scores; for DIVERGENCE, their largest statistic

    @classmethod
    def empty(cls, depth: int) -> "OpenNodes":
        """Return room for the depths 0 to `depth` and for place 0. The five integer fields start at -1."""
        return cls(*np.full((5, depth + 2), -1), *np.zeros((2, depth + 2)))


class StateSums(NamedTuple):
    """Working space for adding up the counts of a node's children. Between nodes, the first two are all zero."""

    summed: FloatArray  # by state
    n_holders: IntArray  # by state: the children that have it
    met: IntArray  # the distinct states, in the order met
    gathered: FloatArray  # their sums, in that order

    @classmethod
    def empty(cls, n_states: int) -> "StateSums":
        n_holders, met = np.zeros((2, n_states + 1), dtype=np.int64)
        return cls(np.zeros(n_states), n_holders, met, np.zeros(n_states))


@helper
def _log_add(one: float, other: float) -> float:
    """Return log(exp(one) + exp(other))."""
    larger, smaller = max(one, other), min(one, other)
    return larger + math.log(1 + math.exp(smaller - larger)) if smaller > larger - NEGLIGIBLE_LOG else larger


@helper
def _at_depth(
    depth: int,
    bottom: int,
    end: int,
    fit: float,
    link: float,
    total: float,
    best: float,
    scoring: NodeScoring,
) -> tuple[float, float, float]:
    """Return the score as a leaf, and the total and best if split, of the node at `depth` above a record.

    The record is that of the node at depth `bottom`. The nodes between have one child each, so a subtree either
    stops at one of them or reaches the bottom. Each step down costs `link`, and adds the leaves never seen.
    """
    stop = fit + scoring.leaf
    bottom_stop = stop if end == BRANCHES else fit + scoring.last_leaf
    length = bottom - depth
    if not length or scoring.kind == DIVERGENCE:
        return bottom_stop, total, best
    # Each split on the way leaves all states but one unseen. At the last, all are unseen if the past runs out there.
    step = link + (scoring.n_states - 1) * scoring.leaf
    unseen_leaf = scoring.last_leaf if bottom == scoring.depth else scoring.leaf
    last_step = link + (scoring.n_states - (end != RUNS_OUT)) * unseen_leaf
    best = (length - 1) * step + last_step + max(bottom_stop, best)
    if scoring.kind != BIC:
        total = length * link + _log_add(bottom_stop, total)
    if length > 1:
        # The counts are the same all the way, and each step costs. So of the stops on the way, the first is the
        # best.
        best = max(best, step + stop)
        if scoring.kind != BIC:
            # Stopping after j splits scores stop + j * link. The sum over j from 1 to length - 1 is geometric.
            series = math.expm1((length - 1) * link) / math.expm1(link)
            total = _log_add(total, stop + link + math.log(series))
    return stop, total, best


@lean_kernel
def scores_at(records: FloatArray, depth: int, scoring: NodeScoring, out: FloatArray) -> None:
    """Fill the (4, nodes) `out` with the `full_tree.NodeScores` of the nodes at `depth` above these records.

    The four rows are stop, own, total and best.
    """
    for node in range(len(records)):
        bottom, link = int(records[node, DEPTH]), records[node, LINK]
        out[0, node], out[2, node], out[3, node] = _at_depth(
            depth,
            bottom,
            int(records[node, END]),
            records[node, FIT],
            link,
            records[node, TOTAL],
            records[node, BEST],
            scoring,
        )
        out[1, node] = records[node, OWN] if bottom == depth else link


@helper
def _cell(count: float, scoring: NodeScoring) -> float:
    """Return cell(count), for a count that is not in the tables. BIC and DIVERGENCE use n log n."""
    if scoring.kind >= BIC:
        return count * math.log(count)
    return math.lgamma(count + scoring.cell_shift) + scoring.cell_offset


@helper
def _size(count: float, scoring: NodeScoring) -> float:
    """Return size(count), for a total that is not in the tables."""
    if scoring.kind >= BIC:
        return -count * math.log(count)
    return scoring.size_offset - math.lgamma(count + scoring.size_shift)


@vector_helper
def _leaf_scores(
    counts: FloatArray, first: int, top: int, scoring: NodeScoring, tables: FloatArray
) -> tuple[float, float]:
    """Return the FIT and LINK of a node that has the `counts` from `first` to `top`."""
    least = 1.0 if scoring.kind == HIERARCHICAL else 0.0  # a weight below 1 cannot pay the discount
    fit, size, link, largest = 0.0, 0.0, scoring.split, tables.shape[1] - 1.0
    for item in range(first, top):
        count = max(counts[item], least)
        whole = int(min(count, largest))
        fit += tables[CELL, whole] if whole == count else _cell(count, scoring)
        size += count
    whole = int(min(size, largest))
    fit += tables[SIZE, whole] if whole == size else _size(size, scoring)
    if scoring.kind == HIERARCHICAL:
        fit += tables[VARIETY, top - first]
        # With only one child, an inner node sees each of its K states once, and cell(1) is 0.
        link += tables[VARIETY, top - first] + tables[SIZE, top - first]
    return fit, link


@vector_helper
def _divergence(
    states: CodeArray,
    counts: FloatArray,
    child_end: IntArray,
    first: int,
    top: int,
    summed: FloatArray,
    size: float,
    scoring: NodeScoring,
) -> float:
    """Return the largest count times divergence from the parent, among the children that have enough rows.

    Their counts lie from `first` to `top` on the stack. The parent's are `summed`, with the total `size`.

    The statistic of a child is the sum of n_a log(its share of a / the parent's share of a). The counts of the child
    that begins at place i end at `child_end[i]`.
    """
    largest = 0.0
    while first < top:
        mass = statistic = 0.0
        for item in range(first, child_end[first]):
            mass += counts[item]
        if mass >= scoring.min_count:
            for item in range(first, child_end[first]):
                statistic += counts[item] * math.log(counts[item] / mass * size / summed[states[item]])
        largest, first = max(largest, statistic), child_end[first]
    return largest


@vector_helper
def _write(
    records: FloatArray,
    row: int,
    bottom: int,
    end: int,
    fit: float,
    link: float,
    own: float,
    total: float,
    best: float,
) -> None:
    """Store one record in a row of `records`."""
    records[row, DEPTH], records[row, END], records[row, FIT], records[row, LINK] = bottom, end, fit, link
    records[row, OWN], records[row, TOTAL], records[row, BEST] = own, total, best


@helper
def _add_up(
    states: CodeArray, counts: FloatArray, first: int, top: int, sums: StateSums, n_distinct: int
) -> tuple[int, float]:
    """Add part of the stack to `sums`. Return how many distinct states they now hold, and the total added."""
    size = 0.0
    for item in range(first, top):
        state = states[item]
        sums.met[n_distinct] = state  # written always and kept only if new, as a branch here is unpredictable
        n_distinct += int(sums.n_holders[state] == 0)
        sums.n_holders[state] += 1
        sums.summed[state] += counts[item]
        size += counts[item]
    return n_distinct, size


@helper
def _fit_of_sums(sums: StateSums, n_distinct: int, scoring: NodeScoring, tables: FloatArray) -> float:
    """Return the FIT of a leaf that has the counts in `sums`."""
    for item in range(n_distinct):
        sums.gathered[item] = sums.summed[sums.met[item]]
    # The start is written as a product, because a literal 0 would make Numba compile the helper twice.
    return _leaf_scores(sums.gathered, n_distinct * 0, n_distinct, scoring, tables)[0]


@lean_kernel
def sweep(
    entries: SortedEntries,
    starts: IntArray,
    stops: IntArray,
    given: FloatArray,
    scoring: NodeScoring,
    tables: FloatArray,
    smallest: int,
    out: SweptRuns,
    opened: OpenNodes,
    sums: StateSums,
    child_end: IntArray,
) -> int:
    """Write the record and the counts of each run of entries, from `starts` to `stops`, to `out`.

    Nodes of at least `smallest` entries are noted as well, as far as there is room, and their number is returned.
    If records are `given`, each group of equal pasts stands for a finished subtree that has the next of them.
    The last three arguments are working space; `child_end` delimits the children on the stack, for DIVERGENCE.
    """
    following, weights, shared, lengths = entries
    records, ends, states, counts, noted_runs, noted = out
    kind, max_depth = scoring.kind, scoring.depth
    zero = starts[0] * 0  # a literal 0 would make Numba compile the helpers twice
    # `level` is the place of the deepest open node, and `top` the first free place on the stack of counts. The
    # current node has the entries from `start` to `entry`, and the counts from `first` to `top`.
    level = top = n_given = n_noted = zero
    for run in range(len(starts)):
        entry, stop = starts[run], stops[run]
        while entry < stop:
            # 1. A group of equal pasts is a leaf. Push its counts, and make it the current node.
            start, first = entry, top
            states[top], counts[top] = following[entry], weights[entry] if len(weights) else 1.0
            top, entry = top + 1, entry + 1
            while entry < stop and shared[entry] == max_depth:
                weight = weights[entry] if len(weights) else 1.0
                if following[entry] == states[top - 1]:
                    counts[top - 1] += weight
                else:
                    states[top], counts[top] = following[entry], weight
                    top += 1
                entry += 1
            bottom, end, own, total, best = max_depth, FULL_DEPTH, -math.inf, -math.inf, -math.inf
            if len(lengths) and lengths[start] < max_depth:
                bottom, end = lengths[start] + 1, RUNS_OUT
            if len(given):
                bottom, end = int(given[n_given, DEPTH]), int(given[n_given, END])
                own, total, best = given[n_given, OWN], given[n_given, TOTAL], given[n_given, BEST]
                n_given += 1
            parting = shared[entry] if entry < stop else -1  # the depth at which the next entry parts from it
            while True:
                # 2. The current node is finished. Open its parent if that is new, or end the run.
                fit, link = _leaf_scores(counts, first, top, scoring, tables)
                if entry - start >= smallest and n_noted < len(noted):
                    noted_runs[n_noted, 0], noted_runs[n_noted, 1] = start, entry
                    _write(noted, n_noted, bottom, end, fit, link, own, total, best)
                    n_noted += 1
                if parting > opened.depth[level]:
                    level += 1
                    opened.depth[level], opened.start[level] = parting, start
                    opened.first[level], opened.first_judged[level] = first, first
                    opened.n_children[level], opened.total[level], opened.best[level] = 0, 0.0, 0.0
                elif not level:
                    _write(records, run, bottom, end, fit, link, own, total, best)
                    ends[run] = top
                    break

                # 3. Add its scores to its parent's.
                depth = opened.depth[level] + 1
                if end != RUNS_OUT or bottom > depth:
                    opened.n_children[level] += 1
                elif scoring.whole_only:
                    # This child's rows lack the parent's next lag, and must not judge its split. They sort
                    # first, so the counts that do judge it begin after theirs.
                    opened.first_judged[level] = top
                if kind == DIVERGENCE:
                    opened.best[level], child_end[first] = max(opened.best[level], best), top
                elif end != BRANCHES and link == scoring.split:  # splitting changes nothing but the prior
                    opened.total[level] += fit
                    opened.best[level] += fit + (scoring.leaf if bottom > depth else scoring.last_leaf)
                else:
                    leaf, total, best = _at_depth(depth, bottom, end, fit, link, total, best, scoring)
                    if kind != BIC:
                        opened.total[level] += _log_add(leaf, total)
                    opened.best[level] += max(leaf, best)
                if parting >= opened.depth[level]:
                    break

                # 4. That was the parent's last child. Score its split, and make it the current node.
                start, first, judged = opened.start[level], opened.first[level], opened.first_judged[level]
                bottom, end, own, best = opened.depth[level], BRANCHES, scoring.split, opened.best[level]
                n_distinct, size = _add_up(states, counts, judged, top, sums, zero)
                if kind == DIVERGENCE:
                    largest = _divergence(states, counts, child_end, judged, top, sums.summed, size, scoring)
                    best = max(best, largest)
                elif kind == HIERARCHICAL:  # an inner node sees each state once for each child that has it
                    own += tables[VARIETY, n_distinct] + _size(float(top - judged), scoring)
                    for item in range(n_distinct):
                        own += tables[CELL, sums.n_holders[sums.met[item]]]
                if judged > first:
                    # Rows whose past runs out must not favour the split, so what it gains on them is taken back.
                    apart = _fit_of_sums(sums, n_distinct, scoring, tables)
                    apart += _leaf_scores(counts, first, judged, scoring, tables)[0] + scoring.last_leaf
                    n_distinct = _add_up(states, counts, first, judged, sums, n_distinct)[0]
                    if kind != DIVERGENCE:
                        own += _fit_of_sums(sums, n_distinct, scoring, tables) - apart
                total = own + opened.total[level]
                n_unseen = scoring.n_states - opened.n_children[level]
                best += own + n_unseen * (scoring.last_leaf if depth == max_depth else scoring.leaf)
                for item in range(n_distinct):  # its counts replace its children's on the stack
                    state = sums.met[item]
                    states[first + item], counts[first + item] = state, sums.summed[state]
                    sums.summed[state], sums.n_holders[state] = 0.0, 0
                top, level = first + n_distinct, level - 1
    return n_noted
