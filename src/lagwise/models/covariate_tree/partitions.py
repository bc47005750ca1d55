"""Fit from data that are larger than memory: choose on a sample, and estimate by sums over all partitions.

The functions that run on a partition are at module level, so that Dask can send them to its workers.
`past_needed` is how many steps of past a row must have to be fitted.

A partition repeats the last rows of the one before it as a past, and gives them `repeats`, a weight per row, of 0.
A *summand* is a function of some rows whose results are added up over the partitions. The `optional` covariates
are those whose missing values leave no row out.

The *maximal tree* is the largest that the data support, which the search prunes. The *table of fits* holds a logit
for each of its nodes and each number of covariate lags. `LagBlocks` lists the columns of those logits, and `width`
is how many of them are needed. `parts.reduce(f, add)` applies `f` to every partition and combines the results.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.partitions.scan import Partitions
from lagwise.models.covariate_tree.blocks.fitting import SortedRows
from lagwise.models.covariate_tree.blocks.terms import LagBlocks, design_of
from lagwise.models.covariate_tree.joint.regression import LeafRows, SumOverRows
from lagwise.models.covariate_tree.joint.report import LeafDesign, OverPartitions
from lagwise.models.covariate_tree.pasts.equal_pasts import EqualPasts
from lagwise.models.covariate_tree.pasts.growth import GrownTree
from lagwise.models.covariate_tree.pasts.routing import fitted_nodes
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.logit_ranges.rows import LogitRows, RowsInPartitions, Summand

SAMPLED_CELLS = 2.5e7
"""The rows of a sample times the numbers that the search keeps for each. That is 200 MB."""

_OTHER_CELLS = 10  # per row, besides its terms: its state, weight, place in the order and so on
# A sample takes this many blocks of neighbouring rows from each partition. Several spread it over the partition,
# but each needs some further rows as its past.
_BLOCKS = 16


class _SampledPiece(NamedTuple):
    data: Coded
    continues: bool  # whether its first sequence goes on from the piece before


def _sample_partition(share: float, depth: int, data: Coded) -> list[_SampledPiece]:
    """A partition's own rows, or the `share` of them in evenly spaced blocks. The list is empty if there are none.

    Each block becomes a sequence, led by `depth` rows that have no weight and only serve as a past.
    """
    repeats = np.ones(data.n_rows) if data.repeats is None else data.repeats
    if not repeats.any():
        return []
    first = int(np.argmax(repeats > 0))
    if share < 1:
        cuts = np.linspace(first, data.n_rows, _BLOCKS + 1)
        starts = cuts[:-1].astype(np.int64)
        stops = np.ceil(cuts[:-1] + share * np.diff(cuts)).astype(np.int64)
        starts, stops = starts[starts < stops], stops[starts < stops]
        past = np.minimum(data.steps_before(starts), depth)
    else:
        starts, stops, past = np.array([first]), np.array([data.n_rows]), np.array([0])
    rows, edges = joined_ranges(starts - past, stops), offsets_of(stops - starts + past)
    own = repeats[rows]
    own[joined_ranges(edges[:-1], edges[:-1] + past)] = 0
    offsets = np.union1d(edges, np.flatnonzero(data.steps_before(rows) == 0))
    weights = np.ones(len(offsets) - 1)
    if data.weights is not None:
        weights = data.weights[data.sequence_of(rows[offsets[:-1]])]
    # The clock would have to be cut to these rows too, and a covariate tree never reads it.
    piece = replace(
        data, codes=data.codes[:, rows], offsets=offsets, weights=weights, values=data.values[:, rows],
        repeats=own, clock=None,
    )  # fmt: skip
    return [_SampledPiece(piece, bool(share >= 1 and data.steps_before(rows[:1]).any()))]


def sample_of(parts: Partitions, depth: int, n_terms: int) -> tuple[Coded, bool]:
    """Return rows on which to search among `n_terms` terms, and whether they are all the rows."""
    weighted = parts.pieces.layout.weight is not None
    # Without weights, the total weight is the number of rows with a state, which spares a pass over the data.
    n_rows = parts.reduce(operator.attrgetter("n_rows"), operator.add) if weighted else parts.totals.weight
    share = SAMPLED_CELLS / (n_terms + _OTHER_CELLS) / (n_rows + parts.totals.n_holes)
    pieces = parts.reduce(partial(_sample_partition, share, depth), operator.add)
    starts, weights, n_joined = [], [], 0
    for piece, continues in pieces:
        first_new = 1 if continues else 0
        starts.append(n_joined + piece.offsets[first_new:-1])
        weights.append(np.asarray(piece.weights)[first_new:])
        n_joined += piece.n_rows
    all_weights = np.concatenate(weights)
    repeats = np.concatenate([np.asarray(piece.data.repeats) for piece in pieces])
    sample = replace(
        pieces[0].data,
        codes=np.ascontiguousarray(np.hstack([piece.data.codes for piece in pieces])),
        offsets=np.append(np.concatenate(starts), n_joined),
        weights=None if (all_weights == 1).all() else all_weights,
        values=np.ascontiguousarray(np.hstack([piece.data.values for piece in pieces])),
        repeats=None if (repeats == 1).all() else repeats,
    )
    return sample, share >= 1


def _sorted_by_node(tree: Tree, keys: IntArray, past_needed: int, data: Coded) -> tuple[IntArray, IntArray]:
    """Sort the rows to fit by their deepest node, where `keys` has a number to sort by for each node.

    Returns the sorted rows, and the key of each one's node.
    """
    rows = np.flatnonzero((data.y != HOLE) & data.has_past(past_needed))
    pasts = EqualPasts.of(data, rows[data.weights_of(rows) > 0], int(tree.depth.max()))
    key_of_past = keys[
        fitted_nodes(tree, data, pasts.examples)
    ]  # one example stands for all rows with a past
    order = np.argsort(key_of_past, kind="stable")
    rows, edges = pasts.sorted(order)
    return rows, np.repeat(key_of_past[order], np.diff(edges))


def _on_ranges(
    tree: Tree, starts: IntArray, terms: LagBlocks, width: int, past_needed: int, optional: BoolArray,
    summand: Summand, spans: IntArray, data: Coded,
) -> FloatArray:  # fmt: skip
    """Apply `summand` to some nodes' rows in one partition.

    The tree was grown on the distinct windows of states, sorted so that each node owns a range of them. `starts`
    has the start of every node's range, and `spans` the ranges of the nodes that are wanted. Sorting the partition's
    rows by those starts puts them in the same order, so each range of windows becomes a range of rows.
    """
    rows, start_of_row = _sorted_by_node(tree, starts, past_needed, data)
    return summand(design_of(data, rows, terms, width, optional), np.searchsorted(start_of_row, spans))


def _sum_on_ranges(
    parts: Partitions, on_ranges: Callable[..., FloatArray], summand: Summand, spans: IntArray
) -> FloatArray:
    """Add up `on_ranges(summand, spans, partition)` over the partitions."""
    return parts.reduce(partial(on_ranges, summand, spans), np.add)


def sorted_in_partitions(parts: Partitions, past_needed: int, optional: BoolArray) -> SortedRows:
    """Give the table of fits its rows, for every node of the maximal tree."""

    def sorted_rows(grown: GrownTree, terms: LagBlocks, width: int) -> LogitRows:
        starts = grown.spans[:, 0].copy()
        on_ranges = partial(_on_ranges, grown.tree, starts, terms, width, past_needed, optional)
        return RowsInPartitions(partial(_sum_on_ranges, parts, on_ranges), grown.tree.n_states)

    return sorted_rows


def leaf_rows(tree: Tree, past_needed: int, data: Coded) -> tuple[IntArray, IntArray]:
    """Return the rows sorted by their node, and the (leaves, 2) span of each leaf among them."""
    rows, nodes = _sorted_by_node(tree, np.arange(len(tree)), past_needed, data)
    leaves = np.flatnonzero(tree.is_leaf)
    return rows, np.column_stack([np.searchsorted(nodes, leaves), np.searchsorted(nodes, leaves + 1)])


def _on_leaves(
    tree: Tree,
    design: LeafDesign,
    past_needed: int,
    summand: Callable[[LeafRows], tuple[Any, ...]],
    data: Coded,
) -> tuple[Any, ...]:
    """Apply `summand` to one partition. The result is empty if it has no rows to fit."""
    rows, spans = leaf_rows(tree, past_needed, data)
    return summand(LeafRows(design(data, rows, spans), spans, data, rows)) if len(rows) else ()


def _add_tuples(one: tuple[Any, ...], other: tuple[Any, ...]) -> tuple[Any, ...]:
    if not one:
        return other
    if not other:
        return one
    return tuple(map(operator.add, one, other))


def _sum_on_leaves(
    parts: Partitions,
    tree: Tree,
    design: LeafDesign,
    past_needed: int,
    summand: Callable[[LeafRows], tuple[Any, ...]],
) -> tuple[Any, ...]:
    """Add up the results of `summand` over the partitions."""
    return parts.reduce(partial(_on_leaves, tree, design, past_needed, summand), _add_tuples)


def over_partitions(parts: Partitions, past_needed: int) -> OverPartitions:
    """Give the final fit of the chosen contexts its sums over all rows."""

    def sum_over_rows(tree: Tree, design: LeafDesign) -> SumOverRows:
        return partial(_sum_on_leaves, parts, tree, design, past_needed)

    return sum_over_rows
