"""Exact simulation from any model, through its vectorised predictions of one step. No family needs a sampler.

Each row gets one uniform number, which turns its predicted probabilities into a state. The result is always the path
that drawing row after row with those numbers would give, but many rows are drawn in each call of the model:

- The sequences of a panel are drawn side by side (`_draw_side_by_side`).
- A long sequence is cut into blocks, which are drawn side by side from guessed pasts. Each block then runs on into
  the next, and redraws it until the two agree over the model's whole memory. Paths that share their uniform numbers
  soon meet, so little is redrawn (`_draw_in_blocks`).
- With a running summary, paths never quite meet, so the blocks are redrawn until none changes (`_draw_in_passes`).

`SequenceModel.simulate` calls `simulate`, and the model checks call `draw`. `data.codes` is the (series, rows) array of
states, and is written in place. `model.path_probabilities` predicts rows from the states now in it, with the series
side by side. `quantile_states` picks the state at which the cumulative probability passes a uniform number.
"""

import math
from dataclasses import replace

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.models.base.paths.walk import Origin, quantile_states
from lagwise.models.base.protocol import FittedModel

# These set only how the work is divided. They change no distribution.
_MOST_CELLS = 1 << 20  # rows times states in one call of the model
_MOST_BLOCKS = 1024
_SHORTEST_BLOCK = 64  # rows
_PATIENCE = 1000  # steps; paths that have not met by then, as those of a periodic chain, are given up
_ROWS_PER_PASS = 16  # of each block
_MOST_PASSES = 60  # before fewer blocks are drawn ahead
_FEWEST_BLOCKS_AHEAD, _MOST_BLOCKS_AHEAD = 256, 2048  # that a pass starts with, memory allowing
_FEW_SEQUENCES = 8  # more are drawn side by side, and not one after another in passes


def _states_from(probabilities: FloatArray, n_states: tuple[int, ...], uniforms: FloatArray) -> CodeArray:
    """Turn (rows, series) uniform numbers into (series, rows) states with these probabilities."""
    states, first = np.empty(uniforms.shape[::-1], dtype=np.int32), 0
    for series, count in enumerate(n_states):
        states[series] = quantile_states(probabilities[:, first : first + count], uniforms[:, series])
        first += count
    return states


def _draw_in_blocks(model: FittedModel, data: Coded, rows: IntArray, generator: np.random.Generator) -> None:
    """Draw the states at the sorted `rows` into `data.codes`, for a model without a running summary.

    Only hidden chains link their series, and they have a running summary, so here the series are independent.
    """
    uniforms = generator.random((len(rows), len(data.codes)))
    most_blocks = max(1, min(_MOST_BLOCKS, _MOST_CELLS // sum(data.n_states)))
    length, memory = max(_SHORTEST_BLOCK, math.ceil(len(rows) / most_blocks)), max(model.memory, 1)
    data.codes[:, rows] = 0  # the guessed pasts
    cursors = np.arange(0, len(rows), length)  # where each block is among `rows`
    last_due = rows[np.minimum(cursors + length, len(rows)) - 1]  # the last row that each must draw
    n_blocks, n_steps = len(cursors), 0
    while len(cursors):
        current = rows[cursors]
        states = _states_from(model.path_probabilities(data, current), data.n_states, uniforms[cursors])
        changed = (states != data.codes[:, current]).any(axis=0)
        data.codes[:, current] = states
        # A changed state is in the past of the next `memory` rows, so they must be drawn again.
        last_due = np.where(changed, np.maximum(last_due, current + memory), last_due)
        cursors, n_steps = cursors + 1, n_steps + 1
        going = (cursors < len(rows)) & (rows.take(cursors, mode="clip") <= last_due)
        cursors, last_due = cursors[going], last_due[going]
        most_are_unsettled, is_one_sequence = 2 * len(cursors) > n_blocks, len(data.offsets) == 2
        if n_steps == length + memory + _PATIENCE and most_are_unsettled and is_one_sequence:
            cursors, last_due = cursors[:1], rows[-1:]  # the first block draws all the rest


def _draw_rows(
    model: FittedModel, data: Coded, rows: IntArray, summaries: FloatArray | None, uniforms: FloatArray
) -> CodeArray:
    """Draw the states of `rows` into `data.codes`, and return them.

    Linked series depend on each other within a row, so each is drawn given those before it.
    """
    if not model.links_series:
        data.codes[:, rows] = _states_from(
            model.path_probabilities(data, rows, summaries), data.n_states, uniforms
        )
        return data.codes[:, rows]
    for series in range(len(data.codes)):
        probabilities = model.split(model.path_probabilities_in_turn(data, rows, summaries))[series]
        data.codes[series, rows] = quantile_states(probabilities, uniforms[:, series])
    return data.codes[:, rows]


def _draw_side_by_side(
    model: FittedModel,
    data: Coded,
    starts: IntArray,
    stops: IntArray,
    summaries: FloatArray | None,
    uniforms: FloatArray,
) -> None:
    """Draw the rows from each start to its stop. `uniforms` has one row for each of those rows, in their order."""
    rows, places = starts, offsets_of(stops - starts)[:-1]
    while len(rows):
        states = _draw_rows(model, data, rows, summaries, uniforms[places])
        summaries = None if summaries is None else model.update_summaries(data, rows, summaries)
        rows, places = rows + 1, places + 1
        going = rows < stops
        if model.rules.can_end:  # every series has an absorbing state
            pairs = zip(model.rules.series, states, strict=True)
            ended = np.all([rules.is_absorbing[own] for rules, own in pairs], axis=0)
            if ended.any():  # an absorbed sequence keeps its state in all its remaining rows
                rest = joined_ranges(rows[ended], stops[ended])
                data.codes[:, rest] = np.repeat(states[:, ended], (stops - rows)[ended], axis=1)
                going &= ~ended
        if not going.all():
            rows, stops, places = rows[going], stops[going], places[going]
            summaries = None if summaries is None else summaries[going]


def _draw_in_passes(model: FittedModel, data: Coded, first: int, stop: int, uniforms: FloatArray) -> None:
    """Draw the rows from `first` to `stop` of one sequence, for a model with a running summary.

    Each pass draws short blocks side by side, from the summaries that the last pass implies. All blocks up to the
    first that changes are then final, and changes grow rarer from pass to pass.
    """
    # About a sixteenth of the rows at a time: enough to share the cost of a call, and few to redraw.
    wanted = int(np.clip((stop - first) // (16 * _ROWS_PER_PASS), _FEWEST_BLOCKS_AHEAD, _MOST_BLOCKS_AHEAD))
    n_blocks = max(1, min(wanted, _MOST_CELLS // sum(data.n_states)))
    start, end, n_passes = first, first, 0  # the rows from `start` to `end` are not yet final
    while start < stop:
        if start >= end:
            end, n_passes = min(stop, start + n_blocks * _ROWS_PER_PASS), 0
        starts, before = np.arange(start, end, _ROWS_PER_PASS), data.codes[:, start:end].copy()
        stops, summaries = np.minimum(starts + _ROWS_PER_PASS, end), model.running_summaries(data, starts)
        _draw_side_by_side(model, data, starts, stops, summaries, uniforms[start - first :])
        changed = np.flatnonzero((data.codes[:, start:end] != before).any(axis=0))
        start = int(stops[changed[0] // _ROWS_PER_PASS]) if len(changed) else end
        n_passes += 1
        if n_passes > _MOST_PASSES:  # the paths do not settle, so drawing far ahead is wasted
            n_blocks = max(1, n_blocks // 2)
            end = min(end, start + n_blocks * _ROWS_PER_PASS)


def draw(
    model: FittedModel,
    data: Coded,
    starts: IntArray,
    generator: np.random.Generator,
    summaries: FloatArray | None = None,
) -> None:
    """Draw into `data.codes` the rows from each of `starts` to the end of its sequence, under the model's rules.

    `summaries` are the running summaries at `starts`. They are needed only if `data` lacks the earlier rows.
    """
    stops = data.offsets[data.sequence_of(starts) + 1]
    if data.clock is not None:  # a simulated event has no real time, so its wait must not be read
        data = replace(data, clock=data.clock.with_simulated(joined_ranges(starts, stops)))
    has_whole_past, lengths = summaries is None, stops - starts
    if has_whole_past:
        summaries = model.running_summaries(data, starts)
    can_absorb = any(one.absorbing for one in model.rules.series)  # paths in different ends would never meet
    suits_blocks = lengths.max(initial=0) > 4 * _SHORTEST_BLOCK and not can_absorb
    # `summaries` is still None only for a model without a running summary. Cutting sequences into blocks pays only if
    # they are long, and too few to fill a call of the model side by side.
    if suits_blocks and summaries is None and len(starts) < _MOST_BLOCKS:
        _draw_in_blocks(model, data, joined_ranges(starts, stops), generator)
    elif suits_blocks and has_whole_past and len(starts) <= _FEW_SEQUENCES:
        for first, stop in zip(starts.tolist(), stops.tolist(), strict=True):
            _draw_in_passes(model, data, first, stop, generator.random((stop - first, len(data.codes))))
    else:
        size = max(1, _MOST_CELLS // sum(data.n_states))
        for part in (slice(first, first + size) for first in range(0, len(starts), size)):
            uniforms = generator.random((lengths[part].sum(), len(data.codes)))
            own_summaries = None if summaries is None else summaries[part]
            _draw_side_by_side(model, data, starts[part], stops[part], own_summaries, uniforms)


def _set_starting_pasts(model: FittedModel, windows: CodeArray, generator: np.random.Generator) -> None:
    """Put the family's own starting past, if it has one, in each of the (series, steps) windows.

    It stands for the rows before a new sequence, where no model of first states says how sequences begin.
    """
    for window in windows:
        past = model.starting_past(generator)[:, -window.shape[1] :]
        if not past.size:
            return
        window[:, -past.shape[1] :] = past


def simulate(origin: Origin, n: int, copies: int, generator: np.random.Generator) -> CodeArray:
    """Draw `copies` continuations of `n` rows after each sequence. Returns (series, sequences times copies, n).

    `origin` holds the model, the coming covariates, and the histories to continue, or None for one new sequence.
    """
    model, parts = origin.model, []
    n_series = len(model.schema.series)
    if not n:
        return np.empty((n_series, origin.n_sequences * copies, 0), np.int32)
    # Each `walk` has a chunk of the histories, cut down to what the model can read. Its `starts` are the distinct
    # ones, and `start_of` numbers that of each sequence. Without `merges`, only equal pasts count as one.
    for _, walk in replace(origin, merges=False).walks(cells_each=n * copies * n_series):
        # The last states, covariates and running summary of each sequence, once per copy.
        pasts = walk.starts.taken(np.repeat(walk.start_of, copies))
        has_rules = bool(model.rules)
        if origin.history is None and not model.has_first_state_model and not has_rules:
            _set_starting_pasts(model, pasts.windows, generator)
        # A short sequence for each past, followed by the `n` holes that are to be drawn.
        data = walk.coded(pasts, step=0, ahead=np.full((pasts.size, n_series, n), HOLE, dtype=np.int32))
        starts = data.offsets[1:] - n
        summaries = pasts.summaries if walk.has_summaries and origin.history is not None else None
        draw(model, data, starts, generator, summaries)
        parts.append(data.codes[:, joined_ranges(starts, starts + n)].reshape(n_series, -1, n))
    return np.concatenate(parts, axis=1)
