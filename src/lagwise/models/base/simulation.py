"""Exact simulation from any model, through its vectorised one-step predictions.

Each row gets one uniform number, which turns its predicted law into a state. The sequences of a panel are drawn
side by side. So are the stretches of one long sequence, each from a guessed past: a stretch then runs on into the
next, redrawing it until the two agree on a whole window. Paths that share their uniforms soon merge, so this costs
little, and the end is exactly the path that drawing row after row would give. No family needs a sampler of its own.
"""

from dataclasses import replace

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.models.base.batches import Predictor
from lagwise.models.base.paths.walk import Origin, picked
from lagwise.models.base.protocol import FittedModel

_MOST_CELLS = 1 << 20
_MOST_STRETCHES = 1024
_SHORTEST_STRETCH = 64
_PASS = 16  # rows
_MOST_PASSES = 60
_FEW_SEQUENCES = 8
_PATIENCE = 1000  # steps; paths that have not merged by then, as those of a periodic chain, never will


def _drawn(laws: FloatArray, n_states: tuple[int, ...], uniforms: FloatArray) -> CodeArray:
    """(series, rows), from the (rows, series) uniforms."""
    states, first = np.empty(uniforms.shape[::-1], dtype=np.int32), 0
    for series, count in enumerate(n_states):
        states[series], first = picked(laws[:, first : first + count], uniforms[:, series]), first + count
    return states


def fill(
    predict: Predictor, data: Coded, rows: IntArray, memory: int, generator: np.random.Generator
) -> None:
    """Draw the states at the sorted `rows` into `data.codes`, for a model that reads `memory` rows back."""
    uniforms = generator.random((len(rows), len(data.codes)))
    n_stretches = max(1, min(_MOST_STRETCHES, _MOST_CELLS // sum(data.n_states)))
    stride, memory = max(_SHORTEST_STRETCH, -(-len(rows) // n_stretches)), max(memory, 1)
    data.codes[:, rows] = 0
    heads, taken = np.arange(0, len(rows), stride), 0
    due = rows[np.minimum(heads + stride, len(rows)) - 1]  # the last row that each head must draw
    n_heads = len(heads)
    while len(heads):
        active = rows[heads]
        states = _drawn(predict(data, active), data.n_states, uniforms[heads])
        changed = (states != data.codes[:, active]).any(axis=0)
        data.codes[:, active] = states
        due, heads, taken = np.maximum(due, (active + memory) * changed), heads + 1, taken + 1
        going = (heads < len(rows)) & (rows.take(heads, mode="clip") <= due)
        heads, due = heads[going], due[going]
        if taken == stride + memory + _PATIENCE and 2 * len(heads) > n_heads and len(data.offsets) == 2:
            heads, due = heads[:1], rows[-1:]


def _side_by_side(
    model: FittedModel, data: Coded, heads: IntArray, stops: IntArray, carried: FloatArray | None,
    uniforms: FloatArray,
) -> None:  # fmt: skip
    """Draw the rows from each head to its stop. `uniforms` has a line per row, in their order."""
    places = offsets_of(stops - heads)[:-1]
    ends = [one.is_absorbing for one in model.rules.series] if model.rules.can_end else []
    while len(heads):
        states = _drawn(model.path_probabilities(data, heads, carried), data.n_states, uniforms[places])
        data.codes[:, heads] = states
        carried = None if carried is None else model.update_summaries(data, heads, carried)
        heads, places = heads + 1, places + 1
        going = heads < stops
        if ends and (over := np.all([end[own] for end, own in zip(ends, states, strict=True)], axis=0)).any():
            rest = joined_ranges(heads[over], stops[over])
            data.codes[:, rest] = np.repeat(states[:, over], (stops - heads)[over], axis=1)
            going &= ~over
        if not going.all():
            heads, stops, places = heads[going], stops[going], places[going]
            carried = None if carried is None else carried[going]


def _in_passes(model: FittedModel, data: Coded, first: int, stop: int, uniforms: FloatArray) -> None:
    """Draw the rows from `first` to `stop` of a model with a running state, which never quite forgets.

    Each pass draws short stretches side by side, from what the last pass makes them carry. All up to the first
    stretch that changes are then right, and changes grow rarer from pass to pass.
    """
    most = _MOST_CELLS // sum(data.n_states)
    n_stretches = max(1, min(most, int(np.clip((stop - first) // (16 * _PASS), 256, 2048))))
    start, end, passes = first, first, 0
    while start < stop:
        if start >= end:
            end, passes = min(stop, start + n_stretches * _PASS), 0
        heads, before = np.arange(start, end, _PASS), data.codes[:, start:end].copy()
        carried = model.running_summaries(data, heads)
        _side_by_side(model, data, heads, np.minimum(heads + _PASS, end), carried, uniforms[start - first :])
        changed = np.flatnonzero((data.codes[:, start:end] != before).any(axis=0))
        start = min(end, start + (int(changed[0]) // _PASS + 1) * _PASS) if len(changed) else end
        if (passes := passes + 1) > _MOST_PASSES:  # paths do not merge, so drawing ahead is wasted
            n_stretches = max(1, n_stretches // 2)
            end = min(end, start + n_stretches * _PASS)


def draw(
    model: FittedModel, data: Coded, heads: IntArray, generator: np.random.Generator,
    carried: FloatArray | None = None,
) -> None:  # fmt: skip
    """Draw into `data.codes` the rows from each of `heads` to the end of its sequence, under the model's rules.

    `carried` is what the heads carry, where `data` lacks the past to tell.
    """
    stops = data.offsets[data.sequence_of(heads) + 1]
    if data.clock is not None:
        data = replace(data, clock=data.clock.with_simulated(joined_ranges(heads, stops)))
    has_whole_past, lengths = carried is None, stops - heads
    carried = model.running_summaries(data, heads) if has_whole_past else carried
    # Paths that are absorbed apart never merge.
    is_long = lengths.max(initial=0) > 4 * _SHORTEST_STRETCH and not any(
        one.absorbing for one in model.rules.series
    )
    if is_long and carried is None and len(heads) < _MOST_STRETCHES:
        fill(model.path_probabilities, data, joined_ranges(heads, stops), model.memory, generator)
        return
    if is_long and has_whole_past and len(heads) <= _FEW_SEQUENCES:
        for first, stop in zip(heads.tolist(), stops.tolist(), strict=True):
            _in_passes(model, data, first, stop, generator.random((stop - first, len(data.codes))))
        return
    size = max(1, _MOST_CELLS // sum(data.n_states))
    for part in (slice(start, start + size) for start in range(0, len(heads), size)):
        uniforms = generator.random((lengths[part].sum(), len(data.codes)))
        _side_by_side(
            model, data, heads[part], stops[part], None if carried is None else carried[part], uniforms
        )


def simulate(origin: Origin, n: int, copies: int, generator: np.random.Generator) -> CodeArray:
    """(series, sequences times copies, n): new rows after each sequence of the origin."""
    model, parts = origin.model, []
    n_series = len(model.schema.series)
    for _, walk in replace(origin, merges=False).walks(n * copies * n_series) if n else ():
        pasts = walk.starts.taken(np.repeat(walk.start_of, copies))
        if origin.history is None and not model.has_first_state_model and not model.rules:
            _warm_up(model, pasts.windows, generator)
        data = walk.coded(pasts, 0, np.full((pasts.size, n_series, n), HOLE, dtype=np.int32))
        heads = data.offsets[1:] - n
        draw(
            model,
            data,
            heads,
            generator,
            pasts.carried if walk.carries and origin.history is not None else None,
        )
        parts.append(data.codes[:, joined_ranges(heads, heads + n)].reshape(n_series, -1, n))
    return (
        np.concatenate(parts, axis=1) if n else np.empty((n_series, origin.n_sequences * copies, 0), np.int32)
    )


def _warm_up(model: FittedModel, windows: CodeArray, generator: np.random.Generator) -> None:
    """Put the family's own starting past, if it has one, in each window."""
    for window in windows:
        past = model.starting_past(generator)[:, -window.shape[1] :]
        if not past.size:
            return
        window[:, -past.shape[1] :] = past
