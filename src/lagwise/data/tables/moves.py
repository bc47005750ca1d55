"""Data about moves: the keyword `previous`, which reads a log of them, and `repeats`, which keeps only them.

Both work on rows that are on their timeline already, and so in order. `assembly` calls them.
"""

from dataclasses import replace

import numpy as np

from lagwise.arrays import HOLE, BoolArray, IntArray
from lagwise.data.coding.variables import StateSeries, gather
from lagwise.data.tables.contents import Contents
from lagwise.data.time.cadence import cadence_of
from lagwise.data.time.clock import Clock
from lagwise.errors import counted, warn


def _first_rows(offsets: IntArray) -> BoolArray:
    """Whether each position of the timeline starts a sequence."""
    is_first = np.zeros(offsets[-1], dtype=bool)
    is_first[offsets[:-1][np.diff(offsets) > 0]] = True
    return is_first


def _clock_with_earlier_rows(
    contents: Contents, copied: IntArray, is_added: BoolArray, offsets: IntArray
) -> Clock | None:
    """The clock once rows are added before moves. `copied` is the old position that each new one was made from.

    The log does not say when a first state began, so it is put one usual step before the first move. On events that
    would give the move's time away, and on visits it would invent a wait. So such a sequence starts at its first
    move, and no prediction or fit reads an earlier time. A row that is added further on takes the time of the row
    before it.
    """
    clock, old_offsets = contents.timeline.clock, contents.timeline.offsets
    if clock is None:
        return None
    is_new_first = is_added & _first_rows(offsets)
    times = clock.values[np.where(is_added & ~is_new_first, copied - 1, copied)]
    cadence = cadence_of(clock, old_offsets)
    firsts = times[is_new_first]
    times[is_new_first] = firsts - 1 if cadence is None else cadence.after(firsts, np.array([-1]))[:, 0]
    starts = np.repeat(clock.values[old_offsets[:-1]], np.diff(offsets)) if clock.kind != "step" else None
    return Clock(times, clock.is_dates, kind=clock.kind, starts=starts)


def with_previous_states(
    contents: Contents, both: StateSeries, source: IntArray, name: str
) -> tuple[Contents, IntArray]:
    """Put before each move the state that it came from, wherever the row before does not hold it already.

    `both` has the table's column of states, followed by its column `name` of previous states. `source` is the
    table's row at each position of the timeline, or -1. The same is returned for the new timeline.

    A move may come from another state than the last one logged. Among events, a hole then stands for what went
    unrecorded, so that no transition is invented. Rows on a grid of times have no room for one.
    """
    timeline, codes = contents.timeline, contents.series[0].codes
    is_move = (source >= 0) & (source != np.append(-1, source[:-1]))  # a filled spell repeats its row
    # A row's previous state is in the second half of `both`. `previous` is that state, and `before` the last logged.
    previous_source = np.where(is_move, source + len(both.codes) // 2, -1)
    previous, before = gather(both.codes, previous_source, HOLE), np.roll(codes, 1)
    is_first, is_stated = _first_rows(timeline.offsets), previous != HOLE
    clashes = is_stated & ~is_first & (before != HOLE) & (before != previous)
    has_room = timeline.clock is None or timeline.clock.kind == "event"

    # The cell of `both` that each position takes. A hole just before a move takes the move's previous state.
    cells = source.copy()
    after_hole = np.flatnonzero(is_stated & ~is_first & (before == HOLE))
    cells[after_hole - 1] = previous_source[after_hole]

    # A first move gets one row before it, for its previous state. A clash gets two: a hole, and that state.
    n_added = np.where(is_stated & is_first, 1, np.where(clashes & has_room, 2, 0))
    copied = np.repeat(np.arange(len(codes)), n_added + 1)
    stops = np.append(0, np.cumsum(n_added + 1))
    own = stops[1:] - 1  # the new place of each old position
    offsets = stops[timeline.offsets]
    is_added = np.ones(len(copied), dtype=bool)
    is_added[own] = False
    cells = np.where(is_added, -1, cells[copied])
    cells[own[n_added > 0] - 1] = previous_source[n_added > 0]

    moved = contents.rearranged(
        copied, offsets, _clock_with_earlier_rows(contents, copied, is_added, offsets)
    )
    covariates = tuple(  # those of a move were not yet observed in the state before it
        one if one.role == "static" else replace(one, values=np.where(is_added, np.nan, one.values))
        for one in moved.covariates
    )
    note = f"The column {name!r} gives the first state of {counted(int((n_added == 1).sum()), 'sequence')}"
    note += "." if timeline.clock is None else ", placed one usual step before the first move."
    moved = replace(moved, series=(both.gathered(cells),), covariates=covariates).with_note(note)
    if clashes.any():
        result = "A hole stands for what is not logged." if has_room else "The row before is believed."
        message = (
            f"In {counted(int(clashes.sum()), 'row')}, {name!r} is not the state of the row before. "
            f"{result} Check id= and time=."
        )
        warn(message)
        moved = moved.with_note(message)
    return moved, np.where(is_added, -1, source[copied])


def without_repeats(contents: Contents) -> Contents:
    """Keep only the rows at which some series changes, so that each spell is one step.

    A run of holes becomes one hole. Any times become those of events, as a change is not known of until it happens.
    """
    timeline = contents.timeline
    is_change = _first_rows(timeline.offsets)
    for series in contents.series:
        is_change[1:] |= series.codes[1:] != series.codes[:-1]
    kept = np.flatnonzero(is_change)
    clock = None if timeline.clock is None else timeline.clock.taken(kept).with_kind("event")
    changes = contents.rearranged(kept, np.searchsorted(kept, timeline.offsets), clock)
    if contents.times is not None:
        rows = kept if (sources := timeline.sources()) is None else sources[kept]
        changes = replace(changes, times=contents.times.take(rows[rows >= 0]))
    return changes.with_note(
        f"Steps that repeat the state before them are left out: {len(is_change) - len(kept):,}."
    )
