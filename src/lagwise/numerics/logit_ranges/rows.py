"""Run batches of logit fits on ranges of rows, whether the rows lie in memory or in partitions.

`regular` and `nested` decide what to fit, and are written once for both. In memory, a kernel runs each fit to
its end. Over partitions, the gradients and information matrices are summed, and `numerics.newton` advances
all fits together, so that one pass over the data serves them all.

A *block* is a row of three numbers, (start, stop, width): those of the rows `start` to `stop` that have the
first `width` columns without a missing value. A *span* is just (start, stop). In the design, `columns` is (columns,
rows) with the intercept first, and `n_complete` says how many leading columns each row has.

A `RangeProblem` names the rows of one fit, its `n_columns`, and `n_free`, the number of states less the reference.
The `Workspace` lists those columns and states, and holds the `information` matrix and one record per coefficient
(value, gradient, step and prior), where number `a * n_free + k` is for column a and state k. `pointer(array, i)` is
row i of a matrix, or a vector from i on, and a sweep is a vectorised loop over such rows. `find_mode` is the
compiled Newton loop.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lagwise.arrays import BoolArray, FloatArray, IntArray, offsets_of
from lagwise.data.limits import check_memory
from lagwise.numerics.jit import lean_kernel
from lagwise.numerics.logit import symmetric_precision
from lagwise.numerics.logit_ranges.likelihood import (
    TILE,
    RangeDesign,
    RangeProblem,
    Workspace,
    evaluate_ranges,
)
from lagwise.numerics.logit_ranges.mode import SINGULAR, cholesky, find_mode
from lagwise.numerics.newton import NewtonSearch, Quadratic, maximise_together, newton_search
from lagwise.numerics.parallel import thread_map, worker_count
from lagwise.numerics.sweeps import logit_rows as sweeps
from lagwise.numerics.sweeps.lanes import pointer

SMALLER_TABLE = "Lower max_depth, or use fewer states or covariates."

_COLLINEAR = 1e-11  # a column is dropped if less than this share of its sum of squares is new
_CENTRING_ERROR = 1e-13  # a covariate equal to its mean leaves values this small after centring
_THREADED_WORK = 1e6  # multiplications per pass, below which threads cost more than they save
# The most in one call of a kernel, so that Ctrl-C and the progress bar are not kept waiting.
_BATCH_WORK = 2e8
_BATCHES_PER_THREAD = 16  # so that the threads finish together

Progress = Callable[[float], None]
"""Is told the share of the work that has just been finished."""


class LogitTasks(NamedTuple):
    """A batch of fits."""

    blocks: IntArray  # (tasks, 3)
    columns: BoolArray  # (tasks, columns): those in the model, always with the intercept
    states: BoolArray  # (tasks, states): those in the model; the first of them is the reference
    intercepts: FloatArray  # (tasks, states) to start from, up to a constant; slopes start from 0
    continues: BoolArray  # whether the task only adds later columns to the one before, and may start from it
    tolerances: FloatArray  # of the Newton decrement, which is twice the gain that the next step promises
    precision: float  # of the normal prior on all log-odds between two states; 0 for maximum likelihood

    @classmethod
    def from_totals(
        cls,
        blocks: IntArray,
        columns: BoolArray,
        totals: FloatArray,
        tolerances: FloatArray,
        precision: float,
    ) -> "LogitTasks":
        """Independent fits that start from the (tasks, states) total weights of the states.

        Without a prior, a state that never occurs has probability 0, and is left out of the model. A block without
        any weight keeps state 0 as its reference. The 0.5 keeps the starting intercept of an absent state finite.
        """
        states = (totals > 0) | (precision > 0)
        states[:, 0] |= ~states.any(axis=1)
        continues = np.zeros(len(blocks), dtype=bool)
        return cls(blocks, columns, states, np.log(totals + 0.5), continues, tolerances, precision)


class LogitSolutions(NamedTuple):
    """The results of `LogitTasks`. The last two fields are empty unless details were asked for."""

    coefficients: FloatArray  # (tasks, columns, states) log-odds against the reference; 0 if not in the model
    scores: FloatArray  # the log-likelihood, or under a prior the log evidence by Laplace's approximation
    last_steps: FloatArray  # like `coefficients`; under separation they stay long
    information: FloatArray  # (tasks, size, size): the leading part is for the coefficients in the model

    @classmethod
    def blank(cls, tasks: LogitTasks, details: bool) -> "LogitSolutions":
        (n_tasks, n_columns), n_states = tasks.columns.shape, tasks.states.shape[1]
        n_detailed, size = n_tasks if details else 0, _most_columns(tasks) * (n_states - 1)
        # Two arrays of 8-byte numbers: the Cholesky factors, and the information matrices that are made from them.
        check_memory(16.0 * n_detailed * size**2, "The table of fits", SMALLER_TABLE)
        return cls(
            coefficients=np.zeros((n_tasks, n_columns, n_states)),
            scores=np.zeros(n_tasks),
            last_steps=np.zeros((n_detailed, n_columns, n_states)),
            information=np.zeros((n_detailed, size, size)),
        )


def _most_columns(tasks: LogitTasks) -> int:
    return int(tasks.columns.sum(axis=1).max(initial=1))


def _totals_by_code(spans: IntArray, codes: NDArray[Any], n_codes: int, weights: FloatArray) -> FloatArray:
    """(spans, codes): the weight of each code among a span's rows.

    The spans may overlap: each row is read once, and a span is a difference of running sums.
    """
    # The ends of the spans cut the rows into pieces. Row i of `running` totals the pieces before `edges[i]`.
    edges = np.unique(spans)
    rows = slice(edges[0], edges[-1])
    cells = np.repeat(np.arange(1, len(edges)) * n_codes, np.diff(edges)) + codes[rows]
    running = (
        np.bincount(cells, weights[rows], len(edges) * n_codes)
        .reshape(-1, n_codes)
        .cumsum(axis=0, dtype=float)
    )
    first, last = np.searchsorted(edges, spans.T)
    return running[last] - running[first]


def state_totals(design: RangeDesign, spans: IntArray, n_states: int) -> FloatArray:
    """Return the (spans, states) weight of each state among a span's rows."""
    return _totals_by_code(spans, design.y, n_states, design.weights)


def _state_totals_by_width(
    n_states: int, widths: IntArray, design: RangeDesign, spans: IntArray
) -> FloatArray:
    """(spans, widths, states): the weight of each state among the rows that have at least each of the `widths`."""
    # Rows are counted by how many of the widths they meet, and those counts are then summed from the widest down.
    n_widths_met = np.searchsorted(widths, np.arange(len(design.columns) + 1), side="right")
    codes = (n_widths_met * n_states).take(design.n_complete) + design.y
    totals = _totals_by_code(spans, codes, (len(widths) + 1) * n_states, design.weights)
    # `:0:-1` reverses the counts, and drops the rows that meet no width.
    return totals.reshape(len(spans), -1, n_states)[:, :0:-1].cumsum(axis=1)[:, ::-1]


def _gram_matrices(widths: IntArray, sizes: IntArray, design: RangeDesign, spans: IntArray) -> FloatArray:
    """X'WX of the first `sizes` columns of each block, flattened and joined."""
    grams = []
    for (start, stop), width, size in zip(spans.tolist(), widths.tolist(), sizes.tolist(), strict=True):
        gram = np.zeros((size, size))
        for first in range(start, stop, 16 * TILE):  # in chunks, which bounds the weighted copy of the rows
            rows = slice(first, min(first + 16 * TILE, stop))
            x = design.columns[:size, rows]
            gram += x * (design.weights[rows] * (design.n_complete[rows] >= width)) @ x.T
        grams.append(gram.ravel())
    return np.concatenate(grams)


@lean_kernel
def mark_independent(gram: FloatArray, size: int, independent: BoolArray) -> None:
    """Mark the intercept, and those of the first `size` columns that earlier ones do not explain.

    The lower triangle of `gram` is X'WX, and is overwritten by its Cholesky factor. A diagonal entry of that is the
    norm of what is new in its column, or 0 if the column is collinear. The first is the norm of the intercept.
    """
    cholesky(gram, size, _COLLINEAR)
    for column in range(size):
        independent[column] = column == 0 or gram[column, column] > _CENTRING_ERROR * gram[0, 0]


Summand = Callable[[RangeDesign, IntArray], FloatArray]
"""Computes an array from some of the rows, given the (n, 2) spans that the ranges have among them."""


class LogitRows(ABC):
    """Rows that can be fitted in ranges."""

    n_states: int

    @abstractmethod
    def total(self, summand: Summand, spans: IntArray) -> FloatArray:
        """Sum `summand` over all the rows, for ranges with these `spans`."""

    @abstractmethod
    def independent_columns(self, blocks: IntArray, sizes: IntArray) -> BoolArray:
        """(blocks, max(sizes)): `mark_independent` for the first `sizes` columns of each block."""

    @abstractmethod
    def solve(
        self, tasks: LogitTasks, *, details: bool = False, progress: Progress | None = None
    ) -> LogitSolutions:
        """Maximise each task's posterior, or its likelihood if there is no prior."""

    def state_totals(self, spans: IntArray, widths: IntArray) -> FloatArray:
        """(spans, widths, states): the weight of each state in the block of each span and of the ascending `widths`."""
        return self.total(partial(_state_totals_by_width, self.n_states, widths), spans)

    def gram_matrices(self, blocks: IntArray, sizes: IntArray) -> list[FloatArray]:
        """X'WX of the first `sizes` columns of each block."""
        check_memory(64.0 * (sizes**2).sum(), "The sums for the table of fits", SMALLER_TABLE)
        joined = self.total(partial(_gram_matrices, blocks[:, 2], sizes), blocks[:, :2])
        parts = np.split(joined, offsets_of(sizes**2)[1:-1])
        return [part.reshape(size, size) for part, size in zip(parts, sizes, strict=True)]


@lean_kernel
def _independent_in_batch(
    design: RangeDesign, blocks: IntArray, sizes: IntArray, independent: BoolArray, gram: FloatArray,
    tiles: FloatArray,
) -> None:  # fmt: skip
    """Sum X'WX into the scratch matrix `gram` for each block, and mark that block's row of `independent`."""
    matrix, _, row_weights, n_complete, _ = design
    weights, weighted = pointer(tiles, 0), pointer(tiles, 1)
    for at in range(len(blocks)):
        n_columns, stop, width = sizes[at], blocks[at, 1], blocks[at, 2]
        for a in range(n_columns):
            for b in range(a + 1):
                gram[a, b] = 0.0
        for first in range(blocks[at, 0], stop, TILE):
            size = min(TILE, stop - first)
            sweeps.complete_weights(
                size, weights, pointer(row_weights, first), pointer(n_complete, first), width
            )
            for a in range(n_columns):
                # `weighted` becomes w x_a, and the second result is the sum of w x_a^2.
                gram[a, a] += sweeps.multiply(size, weighted, weights, pointer(matrix, (a, first)))[1]
                for b in range(a):
                    gram[a, b] += sweeps.dot(size, weighted, pointer(matrix, (b, first)))
        mark_independent(gram, n_columns, independent[at])


@lean_kernel
def _solve_batch(
    design: RangeDesign, tasks: LogitTasks, first: int, last: int, solutions: LogitSolutions, space: Workspace
) -> None:
    """Solve the tasks from `first` to before `last`. In place of each information, write its Cholesky factor."""
    blocks, has_column, has_state, intercepts, continues, tolerances, _ = tasks
    estimates, scores, last_steps, factors = solutions
    columns, states, coefficients, information, _ = space
    size = 0
    for task in range(first, last):
        n_columns, n_states = 0, 0
        for column in range(has_column.shape[1]):
            if has_column[task, column]:
                columns[n_columns] = column
                n_columns += 1
        for state in range(has_state.shape[1]):
            if has_state[task, state]:
                states[n_states] = state
                n_states += 1
        n_free = n_states - 1
        # A task that continues keeps the coefficients that the task before left in the workspace.
        n_known, size = size if continues[task] else 0, n_columns * n_free
        for i in range(n_known, size):
            start = intercepts[task, states[i + 1]] - intercepts[task, states[0]] if i < n_free else 0.0
            coefficients[i].value = start
        problem = RangeProblem(blocks[task, 0], blocks[task, 1], blocks[task, 2], n_columns, n_free)
        peak, penalty = find_mode(design, problem, space, tolerances[task], 0.0)
        # This is the log evidence, or without a prior the log-likelihood. Neither can truly be above 0.
        scores[task] = min(peak - penalty, 0.0)
        for i in range(size):
            column, state = columns[i // n_free], states[1 + i % n_free]
            estimates[task, column, state] = coefficients[i].value
            if len(factors):  # details were asked for
                last_steps[task, column, state] = coefficients[i].step
                for j in range(i + 1):
                    factors[task, i, j] = information[i, j]


class RowsInMemory(LogitRows):
    """The rows of one design. Large batches run on up to `n_jobs` threads."""

    def __init__(self, design: RangeDesign, n_states: int, n_jobs: int | None = 1) -> None:
        self.design, self.n_states, self.n_jobs = design, n_states, n_jobs

    def total(self, summand: Summand, spans: IntArray) -> FloatArray:
        return summand(self.design, spans)

    def _in_batches(self, run: Callable[[int, int], None], work: FloatArray, may_start: BoolArray) -> None:
        """Call `run(first, last)` on runs of items with about equal `work`, each from an item that `may_start`."""
        if work.sum() <= _THREADED_WORK:
            run(0, len(work))
            return
        per_batch = min(work.sum() / (_BATCHES_PER_THREAD * worker_count(self.n_jobs)), _BATCH_WORK)
        starts = np.flatnonzero(may_start)
        # A batch opens at the first allowed start after each multiple of `per_batch` in the running total of work.
        _, firsts = np.unique((work.cumsum() - work)[starts] // per_batch, return_index=True)
        edges = [*starts[firsts].tolist(), len(work)]
        thread_map(lambda batch: run(*batch), pairwise(edges), self.n_jobs)

    def independent_columns(self, blocks: IntArray, sizes: IntArray) -> BoolArray:
        most = int(sizes.max(initial=1))
        independent = np.zeros((len(blocks), most), dtype=bool)

        def run(first: int, last: int) -> None:
            batch, scratch = slice(first, last), (np.empty((most, most)), np.empty((2, TILE)))
            _independent_in_batch(self.design, blocks[batch], sizes[batch], independent[batch], *scratch)

        self._in_batches(run, (blocks[:, 1] - blocks[:, 0]) * sizes**2 / 4, np.ones(len(blocks), dtype=bool))
        return independent

    def solve(
        self, tasks: LogitTasks, *, details: bool = False, progress: Progress | None = None
    ) -> LogitSolutions:
        solutions, n_columns = LogitSolutions.blank(tasks, details), _most_columns(tasks)
        n_bytes = 8.0 * (n_columns * self.n_states) ** 2 * worker_count(self.n_jobs)
        check_memory(n_bytes, "The largest fit", SMALLER_TABLE)
        n_rows = tasks.blocks[:, 1] - tasks.blocks[:, 0]
        # A pass costs about rows times coefficients squared. The 1 gives an empty block some work too.
        work = (n_rows + 1.0) * (tasks.columns.sum(axis=1) * max(self.n_states - 1, 1)) ** 2

        def run(first: int, last: int) -> None:
            space = Workspace.of(n_columns, self.n_states, len(self.design.y))
            space.coefficients["prior_precision"] = tasks.precision
            _solve_batch(self.design, tasks, first, last, solutions, space)
            if progress is not None and last > first:
                progress(work[first:last].sum() / work.sum())

        self._in_batches(run, work, ~tasks.continues)
        factors = solutions.information
        return solutions._replace(information=factors @ factors.transpose(0, 2, 1))


class _Trial(NamedTuple):
    """A model to evaluate on every partition."""

    width: int
    columns: IntArray
    states: IntArray
    coefficients: FloatArray  # flattened from (columns, states - 1)


def _evaluate_trials(trials: list[_Trial], design: RangeDesign, spans: IntArray) -> FloatArray:
    """Each trial's log-likelihood, gradient and information on one partition, flattened and joined."""
    parts: list[Any] = []
    for span, (width, columns, states, coefficients) in zip(spans, trials, strict=True):
        values = coefficients.reshape(1, len(columns), len(states) - 1)
        loglik, gradient, information = evaluate_ranges(
            design, span[None], columns[None], values, width=width, states=states
        )
        parts += [[loglik], gradient.ravel(), information.ravel()]
    return np.concatenate(parts)


class RowsInPartitions(LogitRows):
    """Rows that are only ever seen one partition at a time. `total` is the method of that name."""

    def __init__(self, total: Callable[[Summand, IntArray], FloatArray], n_states: int) -> None:
        self._total, self.n_states = total, n_states

    def total(self, summand: Summand, spans: IntArray) -> FloatArray:
        return self._total(summand, spans)

    def independent_columns(self, blocks: IntArray, sizes: IntArray) -> BoolArray:
        if not len(blocks):
            return np.zeros((0, 1), dtype=bool)
        return independent_of(self.gram_matrices(blocks, sizes))

    def solve(
        self, tasks: LogitTasks, *, details: bool = False, progress: Progress | None = None
    ) -> LogitSolutions:
        """All tasks start at once, since waiting for a warm start would cost more passes than it saves."""
        starts, priors = [], []
        for task, width in enumerate(tasks.blocks[:, 2].tolist()):
            columns, states = np.flatnonzero(tasks.columns[task]), np.flatnonzero(tasks.states[task])
            start = np.zeros((len(columns), len(states) - 1))
            start[0] = tasks.intercepts[task, states[1:]] - tasks.intercepts[task, states[0]]
            starts.append(_Trial(width, columns, states, start.ravel()))
        check_memory(
            64.0 * sum(one.coefficients.size**2 for one in starts), "The table of fits", SMALLER_TABLE
        )
        for one in starts:
            # The prior's precision matrix has one block for each column, which treats all states alike.
            priors.append(
                tasks.precision * np.kron(np.eye(len(one.columns)), symmetric_precision(len(one.states)))
            )

        def expand_all(points: dict[int, FloatArray]) -> list[Quadratic]:
            """Return the log posterior, gradient and information at the coefficients of each unfinished task."""
            trials = [starts[task]._replace(coefficients=point) for task, point in points.items()]
            joined = self.total(partial(_evaluate_trials, trials), tasks.blocks[list(points), :2])
            ends = offsets_of([1 + point.size + point.size**2 for point in points.values()])
            expansions = []
            for (task, point), sums in zip(points.items(), np.split(joined, ends[1:-1]), strict=True):
                # A prior of precision Q adds -b'Q b / 2 to the value, -Q b to the gradient and Q to the information.
                pull, size = priors[task] @ point, point.size
                information = sums[1 + size :].reshape(size, size) + priors[task]
                expansions.append(
                    Quadratic(sums[0] - point @ pull / 2, sums[1 : 1 + size] - pull, information, SINGULAR)
                )
            return expansions

        searches: list[NewtonSearch[Quadratic]] = [
            newton_search(one.coefficients, tolerance=tolerance, take_last_step=False)
            for one, tolerance in zip(starts, tasks.tolerances, strict=True)
        ]
        solutions = LogitSolutions.blank(tasks, details)
        for task, optimum in enumerate(maximise_together(expand_all, searches, progress)):
            _, columns, states, _ = starts[task]
            places, shape = (task, columns[:, None], states[1:]), (len(columns), len(states) - 1)
            point, score = optimum.extrapolated()  # takes the last step without another pass over the data
            information = optimum.expansion.information
            if tasks.precision > 0:  # Laplace's approximation turns the log posterior into the log evidence
                score += (np.linalg.slogdet(priors[task])[1] - np.linalg.slogdet(information)[1]) / 2
            solutions.coefficients[places], solutions.scores[task] = point.reshape(shape), min(score, 0.0)
            if details:
                solutions.last_steps[places] = optimum.last_step.reshape(shape)
                solutions.information[task, : point.size, : point.size] = information
        return solutions


def independent_of(grams: list[FloatArray]) -> BoolArray:
    """(matrices, size of the largest): `mark_independent` for each matrix X'WX."""
    independent = np.zeros((len(grams), max(map(len, grams))), dtype=bool)
    for gram, marks in zip(grams, independent, strict=True):
        mark_independent(gram.copy(), len(gram), marks)
    return independent
