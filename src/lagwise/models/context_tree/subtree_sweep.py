"""Score every subtree of the full tree in one sweep over the sorted pasts, without building that tree.

Only the nodes at which pasts part are visited. A stretch of nodes with one child each has the same counts
throughout, and so a closed form. The cost therefore follows the rows, whatever the depth.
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
    Scoring,
)
from lagwise.models.context_tree.sorted_pasts import DepthArray
from lagwise.numerics.jit import helper, kernel, vector_helper

# A record describes the deepest node that holds a whole run of entries.
DEPTH = 0
END = 1  # one of the three below
FIT = 2  # its score as a leaf, before the prior
LINK = 3  # the score of splitting a node above it that has the same counts
OWN = 4  # the score of splitting it, before its children
TOTAL = 5  # the log of the sum over the subtrees that split it
BEST = 6  # the best of those; for DIVERGENCE, the largest statistic below it
RECORD = 7
BRANCHES, FULL_DEPTH, RUNS_OUT = range(3)


class Entries(NamedTuple):
    following: CodeArray
    weights: FloatArray
    shared: DepthArray
    lengths: DepthArray


@helper
def _log_add(one: float, other: float) -> float:
    larger, smaller = max(one, other), min(one, other)
    return larger + math.log(1 + math.exp(smaller - larger)) if smaller > larger - 40 else larger


@helper
def _at_depth(
    depth: int, bottom: int, end: int, fit: float, link: float, total: float, best: float, scoring: Scoring
) -> tuple[float, float, float]:
    """For the node at `depth` above a record: its score as a leaf, and the total and best if it is split."""
    stop = fit + scoring.leaf
    bottom_stop = stop if end == BRANCHES else fit + scoring.last_leaf
    length = bottom - depth
    if not length or scoring.kind == DIVERGENCE:
        return bottom_stop, total, best
    step = link + (scoring.n_states - 1) * scoring.leaf
    unseen_leaf = scoring.last_leaf if bottom == scoring.depth else scoring.leaf
    last_step = link + (scoring.n_states - (end != RUNS_OUT)) * unseen_leaf
    best = (length - 1) * step + last_step + max(bottom_stop, best)
    if scoring.kind != BIC:
        total = length * link + _log_add(bottom_stop, total)
    if length > 1:
        best = max(best, step + stop)
        if scoring.kind != BIC:  # stopping on the way is a geometric series
            series = math.expm1((length - 1) * link) / math.expm1(link)
            total = _log_add(total, stop + link + math.log(series))
    return stop, total, best


@kernel
def scores_at(records: FloatArray, depth: int, scoring: Scoring, out: FloatArray) -> None:
    """Fill `out` with each node's score as a leaf, that of its own split, and its total and best if split."""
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
def _cell(count: float, scoring: Scoring) -> float:
    if scoring.kind >= BIC:
        return count * math.log(count)
    return math.lgamma(count + scoring.cell_shift) + scoring.cell_offset


@helper
def _size(count: float, scoring: Scoring) -> float:
    if scoring.kind >= BIC:
        return -count * math.log(count)
    return scoring.size_offset - math.lgamma(count + scoring.size_shift)


@vector_helper
def _leaf_scores(
    counts: FloatArray, first: int, top: int, scoring: Scoring, tables: FloatArray
) -> tuple[float, float]:
    """The FIT and LINK of a node with these counts."""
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
    scoring: Scoring,
) -> float:
    """The largest count times divergence from the parent, among children that are seen often enough."""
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
    records[row, DEPTH], records[row, END], records[row, FIT], records[row, LINK] = bottom, end, fit, link
    records[row, OWN], records[row, TOTAL], records[row, BEST] = own, total, best


@kernel
def sweep(
    entries: Entries,
    starts: IntArray,
    stops: IntArray,
    given: FloatArray,
    scoring: Scoring,
    tables: FloatArray,
    smallest: int,
    records: FloatArray,
    ends: IntArray,
    states: CodeArray,
    counts: FloatArray,
    noted_runs: IntArray,
    noted: FloatArray,
) -> int:
    """Write the record of each run, and its sparse counts, which `ends` delimits in `states` and `counts`.

    Nodes of at least `smallest` entries are noted as well, as far as there is room; their number is returned.
    If records are `given`, each group of equal pasts stands for a finished subtree that has the next of them.
    """
    following, weights, shared, lengths = entries
    kind, n_states, full = scoring.kind, scoring.n_states, scoring.depth
    # The open nodes, outermost first. Their finished children wait on the stack of `states` and `counts`.
    open_depth, open_start = np.empty(full + 2, np.int64), np.empty(full + 2, np.int64)
    open_first, open_seen = np.empty(full + 2, np.int64), np.empty(full + 2, np.int64)
    open_whole = np.empty(full + 2, np.int64)  # where the children that count as evidence begin
    open_total, open_best = np.empty(full + 2), np.empty(full + 2)
    child_end = np.empty(len(states) if kind == DIVERGENCE else 0, np.int64)
    summed, holders = np.empty(n_states), np.empty(n_states, np.int64)
    touched, gathered = np.empty(n_states + 1, np.int64), np.empty(n_states)
    for state in range(n_states):
        summed[state], holders[state] = 0.0, 0
    open_depth[0] = -1
    level = top = n_given = n_noted = 0
    for run in range(len(starts)):
        entry, stop = starts[run], stops[run]
        while entry < stop:
            # A group of equal pasts.
            start, first = entry, top
            states[top], counts[top] = following[entry], weights[entry] if len(weights) else 1.0
            top, entry = top + 1, entry + 1
            while entry < stop and shared[entry] == full:
                weight = weights[entry] if len(weights) else 1.0
                if following[entry] == states[top - 1]:
                    counts[top - 1] += weight
                else:
                    states[top], counts[top] = following[entry], weight
                    top += 1
                entry += 1
            bottom, end, own, total, best = full, FULL_DEPTH, -math.inf, -math.inf, -math.inf
            if len(lengths) and lengths[start] < full:
                bottom, end = lengths[start] + 1, RUNS_OUT
            if len(given):
                bottom, end = int(given[n_given, DEPTH]), int(given[n_given, END])
                own, total, best = given[n_given, OWN], given[n_given, TOTAL], given[n_given, BEST]
                n_given += 1
            parting = shared[entry] if entry < stop else -1
            while True:
                fit, link = _leaf_scores(counts, first, top, scoring, tables)
                if entry - start >= smallest and n_noted < len(noted):
                    noted_runs[n_noted, 0], noted_runs[n_noted, 1] = start, entry
                    _write(noted, n_noted, bottom, end, fit, link, own, total, best)
                    n_noted += 1
                if parting > open_depth[level]:
                    level += 1
                    open_depth[level], open_start[level], open_first[level] = parting, start, first
                    open_seen[level], open_total[level], open_best[level] = 0, 0.0, 0.0
                    open_whole[level] = first
                elif not level:
                    _write(records, run, bottom, end, fit, link, own, total, best)
                    ends[run] = top
                    break

                # Hand it to its parent.
                depth = open_depth[level] + 1
                if end != RUNS_OUT or bottom > depth:
                    open_seen[level] += 1
                elif scoring.whole_only:  # a past that runs out sorts first
                    open_whole[level] = top
                if kind == DIVERGENCE:
                    open_best[level], child_end[first] = max(open_best[level], best), top
                elif end != BRANCHES and link == scoring.split:  # splitting changes nothing but the prior
                    open_total[level] += fit
                    open_best[level] += fit + (scoring.leaf if bottom > depth else scoring.last_leaf)
                else:
                    leaf, total, best = _at_depth(depth, bottom, end, fit, link, total, best, scoring)
                    open_total[level] += _log_add(leaf, total) if kind != BIC else 0.0
                    open_best[level] += max(leaf, best)
                if parting >= open_depth[level]:
                    break

                # The parent is finished too: merge the counts of its children.
                start, first, bottom, end = open_start[level], open_first[level], open_depth[level], BRANCHES
                distinct, size, whole = 0, 0.0, open_whole[level]
                for item in range(whole, top):
                    state = states[item]
                    touched[distinct] = state
                    distinct += holders[state] == 0
                    holders[state] += 1
                    summed[state] += counts[item]
                    size += counts[item]
                own, best = scoring.split, open_best[level]
                if kind == DIVERGENCE:
                    best = max(
                        best, _divergence(states, counts, child_end, whole, top, summed, size, scoring)
                    )
                elif kind == HIERARCHICAL:  # each child reports each of its states once
                    reports = top - whole
                    own += tables[VARIETY, distinct] + _size(float(reports), scoring)
                    for item in range(distinct):
                        own += tables[CELL, holders[touched[item]]]
                if whole > first:
                    # Short rows score the same whether or not the node is split: as they do in its leaf.
                    for item in range(distinct):
                        gathered[item] = summed[touched[item]]
                    apart = _leaf_scores(gathered, 0, distinct, scoring, tables)[0]
                    apart += _leaf_scores(counts, first, whole, scoring, tables)[0] + scoring.last_leaf
                    for item in range(first, whole):
                        state = states[item]
                        touched[distinct] = state
                        distinct += holders[state] == 0
                        holders[state] += 1
                        summed[state] += counts[item]
                    for item in range(distinct):
                        gathered[item] = summed[touched[item]]
                    if kind != DIVERGENCE:
                        own += _leaf_scores(gathered, 0, distinct, scoring, tables)[0] - apart
                total = own + open_total[level]
                best += own + (n_states - open_seen[level]) * (
                    scoring.last_leaf if depth == full else scoring.leaf
                )
                for item in range(distinct):
                    state = touched[item]
                    states[first + item], counts[first + item] = state, summed[state]
                    summed[state], holders[state] = 0.0, 0
                top, level = first + distinct, level - 1
    return n_noted
