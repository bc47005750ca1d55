"""Fit from partitions: choose on a sample that fits in memory, and estimate by sums over all rows."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.partitions.scan import Partitions
from lagwise.models.covariate_tree.fitting import Placing
from lagwise.models.covariate_tree.joint.regression import LeafRows, Total
from lagwise.models.covariate_tree.joint.report import Everywhere, Layout
from lagwise.models.covariate_tree.pasts.equal_pasts import EqualPasts
from lagwise.models.covariate_tree.pasts.growth import Grown
from lagwise.models.covariate_tree.pasts.routing import fitted_nodes
from lagwise.models.covariate_tree.terms import Terms, design_of
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.logit_ranges.rows import LogitRows, RowsInPartitions, Summand

SAMPLED_CELLS = 2.5e7
"""The rows of a sample times the terms that it is searched for."""

_STRETCHES = 16  # per partition


class _Piece(NamedTuple):
    data: Coded
    continues: bool  # whether its first sequence goes on from the piece before


def _piece(share: float, depth: int, data: Coded) -> list[_Piece]:
    """A partition's own rows, or evenly spaced stretches of them, each with `depth` rows that serve as a past."""
    repeats = np.ones(data.n_rows) if data.repeats is None else data.repeats
    first = int(np.argmax(repeats > 0)) if repeats.any() else data.n_rows
    starts, stops = np.array([first]), np.array([data.n_rows])
    if share < 1:
        cuts = np.linspace(first, data.n_rows, _STRETCHES + 1)
        starts, stops = (
            cuts[:-1].astype(np.int64),
            np.ceil(cuts[:-1] + share * np.diff(cuts)).astype(np.int64),
        )
        starts, stops = starts[starts < stops], stops[starts < stops]
    past = np.minimum(data.steps_before(starts), depth) * (share < 1)
    rows, edges = joined_ranges(starts - past, stops), offsets_of(stops - starts + past)
    own = repeats[rows]
    own[joined_ranges(edges[:-1], edges[:-1] + past)] = 0
    offsets = np.union1d(edges, np.flatnonzero(data.steps_before(rows) == 0))
    weights = np.ones(len(offsets) - 1)
    if data.weights is not None:
        weights = data.weights[data.sequence_of(rows[offsets[:-1]])]
    piece = replace(
        data, codes=data.codes[:, rows], offsets=offsets, weights=weights, values=data.values[:, rows],
        repeats=own, clock=None,
    )  # fmt: skip
    return [_Piece(piece, bool(share >= 1 and data.steps_before(rows[:1]).any()))] if len(rows) else []


def sample_of(parts: Partitions, depth: int, n_terms: int) -> tuple[Coded, bool]:
    """Rows to choose on, and whether they are all the rows."""
    weighted = parts.pieces.layout.weight is not None
    n_rows = parts.reduce(operator.attrgetter("n_rows"), operator.add) if weighted else parts.totals.weight
    share = SAMPLED_CELLS / (n_terms + 10) / (n_rows + parts.totals.n_holes)
    pieces = parts.reduce(partial(_piece, share, depth), operator.add)
    datas, edges = [piece.data for piece in pieces], offsets_of([piece.data.n_rows for piece in pieces])
    starts = [edge + one.offsets[int(joins) : -1] for edge, (one, joins) in zip(edges, pieces, strict=False)]
    weights = np.concatenate([np.asarray(one.weights)[int(joins) :] for one, joins in pieces])
    repeats = np.concatenate([np.asarray(one.repeats) for one in datas])
    return replace(
        datas[0],
        codes=np.ascontiguousarray(np.hstack([one.codes for one in datas])),
        offsets=np.concatenate([*starts, edges[-1:]]),
        weights=None if (weights == 1).all() else weights,
        values=np.ascontiguousarray(np.hstack([one.values for one in datas])),
        repeats=None if (repeats == 1).all() else repeats,
    ), share >= 1


def _placed(tree: Tree, places: IntArray, needed: int, data: Coded) -> tuple[IntArray, IntArray]:
    """The rows with `needed` steps of past, sorted by the place of their node, and those places."""
    rows = np.flatnonzero((data.y != HOLE) & data.has_past(needed))
    pasts = EqualPasts.of(data, rows[data.weights_of(rows) > 0], int(tree.depth.max()))
    own = places[fitted_nodes(tree, data, pasts.examples)]
    order = np.argsort(own, kind="stable")
    rows, edges = pasts.sorted(order)
    return rows, np.repeat(own[order], np.diff(edges))


def _on_partition(
    tree: Tree, starts: IntArray, terms: Terms, width: int, needed: int, patchy: BoolArray, summand: Summand,
    spans: IntArray, data: Coded,
) -> FloatArray:  # fmt: skip
    """`starts` is where each node begins among the sorted windows."""
    rows, places = _placed(tree, starts, needed, data)
    return summand(design_of(data, rows, terms, width, patchy), np.searchsorted(places, spans))


def in_partitions(parts: Partitions, needed: int, patchy: BoolArray) -> Placing:
    """For the table of fits of every node."""

    def place(grown: Grown, terms: Terms, width: int) -> LogitRows:
        own = partial(_on_partition, grown.tree, grown.spans[:, 0].copy(), terms, width, needed, patchy)
        return RowsInPartitions(
            lambda summand, spans: parts.reduce(partial(own, summand, spans), np.add), grown.tree.n_states
        )

    return place


def leaf_rows(tree: Tree, needed: int, data: Coded) -> tuple[IntArray, IntArray]:
    """The rows that reach a leaf, sorted by leaf, and each leaf's span."""
    rows, places = _placed(tree, np.arange(len(tree)), needed, data)
    leaves = np.flatnonzero(tree.is_leaf)
    return rows, np.column_stack([np.searchsorted(places, leaves), np.searchsorted(places, leaves + 1)])


def _on_leaves(
    tree: Tree, layout: Layout, needed: int, summand: Callable[[LeafRows], tuple[Any, ...]], data: Coded
) -> tuple[Any, ...]:
    rows, spans = leaf_rows(tree, needed, data)
    return summand(LeafRows(layout(data, rows, spans), spans, data, rows)) if len(rows) else ()


def _add(one: tuple[Any, ...], other: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(operator.add, one, other)) if one and other else one or other


def over_partitions(parts: Partitions, needed: int) -> Everywhere:
    """For the final fit of the chosen contexts."""

    def total(tree: Tree, layout: Layout) -> Total:
        return lambda summand: parts.reduce(partial(_on_leaves, tree, layout, needed, summand), _add)

    return total
