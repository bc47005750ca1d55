"""The multinomial logit: one careful fit with its covariance, or many nested fits at speed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.limits import check_memory
from lagwise.numerics.logit import PRIOR_SCALE
from lagwise.numerics.logit_ranges.kernels import (
    Design,
    NestedFits,
    Problem,
    Solution,
    classes_to_fit,
    fit_nested_batch,
    gram_matrix,
    independent_columns,
    log_odds,
    newton,
)
from lagwise.numerics.parallel import thread_map, worker_count

SMALLER_TABLE = "Lower max_depth, or use fewer states or covariates."

_FINAL_TOLERANCE = 1e-15  # Newton decrement, per unit of weight
_SEARCH_TOLERANCE = 1e-8
_LOOSEST_SEARCH = 1e-3
_RUNAWAY = 1e-9  # mean square of the last step in log-odds; a fit that has converged stays far below it
_THREADED_WORK = 1e6  # multiplications per pass, below which threads cost more than they save
_BATCH_WORK = 2e8


class LogitFit(NamedTuple):
    coefficients: FloatArray  # (classes - 1, columns), against class 0; 0 for a dropped column
    covariance: FloatArray  # of the flattened coefficients; 0 for a dropped column
    loglik: float  # the maximum, or its supremum under separation
    kept: IntArray  # the columns that are neither constant nor collinear
    separated: bool  # if so, the coefficients and covariance are those of the posterior mode
    totals: FloatArray  # the weight of each class among the rows fitted


def make_design(features: FloatArray, y: CodeArray, weights: FloatArray | None = None) -> Design:
    """A design with an intercept before `features`, which is (columns, rows) with nothing missing."""
    columns = np.ones((len(features) + 1, len(y)))
    columns[1:] = features
    weights = np.ones(len(y)) if weights is None else np.array(weights, dtype=np.float64)
    return Design(
        columns, np.array(y, dtype=np.int32), weights, np.full(len(y), len(columns), dtype=np.int32)
    )


class Block(NamedTuple):
    """The rows `start` to `stop` that have the first `width` columns."""

    start: int
    stop: int
    width: int


class Survey(NamedTuple):
    totals: FloatArray  # the weight of each class
    gram: FloatArray  # the lower triangle of X'WX


class Task(NamedTuple):
    problem: Problem
    theta: FloatArray  # the start, which becomes the solution
    tolerance: float


def task_for(block: Block, totals: FloatArray, kept: IntArray, precision: float, tolerance: float) -> Task:
    classes = classes_to_fit(totals, precision) if totals.any() or precision else np.arange(1)
    theta = np.zeros((len(classes) - 1, len(kept)))
    theta[:, 0] = log_odds(totals, classes)
    return Task(Problem(*block, kept, classes, precision), theta.ravel(), tolerance)


def survey_of(design: Design, n_classes: int, block: Block) -> Survey:
    rows = slice(block.start, block.stop)
    weights = design.weights[rows] * (design.reach[rows] >= block.width)
    totals = np.bincount(design.y[rows], weights, minlength=n_classes).astype(np.float64)
    return Survey(totals, gram_matrix(design, *block, block.width))


class Regressions(ABC):
    """Rows that can be fitted in ranges, whether they lie in memory or in partitions."""

    n_classes: int

    @abstractmethod
    def survey(self, blocks: list[Block]) -> list[Survey]: ...

    @abstractmethod
    def solve(self, tasks: list[Task]) -> list[Solution]: ...

    @abstractmethod
    def fit_nested(
        self,
        ranges: IntArray,
        widths: IntArray,
        prior_scale: float | None,
        min_per_param: float,
        advance: Callable[[float], None],
    ) -> NestedFits:
        """See the function of that name."""

    def fit(self, blocks: list[Block], prior_scale: float = PRIOR_SCALE) -> list[LogitFit]:
        """Maximum likelihood on each block.

        Where no maximum exists, because a class is absent or a covariate separates the classes, the
        coefficients are kept finite by a normal prior.
        """
        surveys = self.survey(blocks)
        kept = [independent_columns(survey.gram) for survey in surveys]

        def tasks_at(chosen: Iterable[int], precision: float) -> list[Task]:
            return [
                task_for(
                    blocks[i],
                    surveys[i].totals,
                    kept[i],
                    precision,
                    _FINAL_TOLERANCE * (surveys[i].gram[0, 0] or 1.0),
                )
                for i in chosen
            ]

        tasks = tasks_at(range(len(blocks)), 0.0)
        solutions = self.solve(tasks)
        logliks = [solution.loglik for solution in solutions]
        separated = [i for i, survey in enumerate(surveys) if _is_separated(survey, kept[i], solutions[i])]
        again = tasks_at(separated, prior_scale**-2)
        for i, task, solution in zip(separated, again, self.solve(again), strict=True):
            tasks[i], solutions[i] = task, solution
        fits = []
        for i, (block, task, solution) in enumerate(zip(blocks, tasks, solutions, strict=True)):
            coefficients = np.zeros((self.n_classes - 1, block.width))
            free = (np.arange(self.n_classes - 1)[:, None] * block.width + kept[i]).ravel()
            coefficients.flat[free] = task.theta
            covariance = np.zeros((coefficients.size, coefficients.size))
            covariance[free[:, None], free] = np.linalg.inv(_symmetric(solution.information))
            fits.append(
                LogitFit(coefficients, covariance, logliks[i], kept[i], i in separated, surveys[i].totals)
            )
        return fits


def _symmetric(lower: FloatArray) -> FloatArray:
    index = np.arange(len(lower))
    return np.where(index[:, None] >= index, lower, lower.T)


def _is_separated(survey: Survey, kept: IntArray, solution: Solution) -> bool:
    """Separated rows move by about 1 in log-odds at every step, for ever, while their curvature vanishes."""
    if not survey.totals.all():
        return True
    if len(kept) == 1:
        return False
    steps = solution.last_step.reshape(-1, len(kept))
    if (steps @ _symmetric(survey.gram)[kept[:, None], kept] * steps).sum() > _RUNAWAY * survey.gram[0, 0]:
        return True
    scale = np.sqrt(
        solution.information.diagonal()
    )  # a direction with no curvature left is not stepped along
    return (
        not scale.all()
        or np.linalg.eigvalsh(solution.information / scale / scale[:, None]).min(initial=1) < 1e-13
    )


class InMemory(Regressions):
    def __init__(self, design: Design, n_classes: int, n_jobs: int | None = None) -> None:
        self.design, self.n_classes, self.n_jobs = design, n_classes, n_jobs
        self._threads = n_jobs if design.columns.size * n_classes > _THREADED_WORK else 1

    def survey(self, blocks: list[Block]) -> list[Survey]:
        return thread_map(lambda block: survey_of(self.design, self.n_classes, block), blocks, self._threads)

    def solve(self, tasks: list[Task]) -> list[Solution]:
        return thread_map(lambda task: newton(self.design, *task), tasks, self._threads)

    def fit_nested(
        self,
        ranges: IntArray,
        widths: IntArray,
        prior_scale: float | None,
        min_per_param: float,
        advance: Callable[[float], None],
    ) -> NestedFits:
        return fit_nested(
            self.design,
            self.n_classes,
            ranges,
            widths,
            prior_scale=prior_scale,
            min_per_param=min_per_param,
            n_jobs=self.n_jobs,
            advance=advance,
        )


def fit_logit(
    design: Design,
    n_classes: int,
    rows: tuple[int, int] | None = None,
    width: int | None = None,
    prior_scale: float = PRIOR_SCALE,
) -> LogitFit:
    """`Regressions.fit` on one range of rows and the first `width` columns; by default, all."""
    start, stop = (0, len(design.y)) if rows is None else map(int, rows)
    block = Block(start, stop, len(design.columns) if width is None else int(width))
    return InMemory(design, n_classes).fit([block], prior_scale)[0]


def empty_table(n_ranges: int, n_classes: int, widths: IntArray, prior_scale: float | None) -> NestedFits:
    shape, stored = (n_ranges, len(widths)), 0 if prior_scale is None else int(widths.sum())
    check_memory(8.0 * n_ranges * (n_classes - 1) * stored, "The table of fits", SMALLER_TABLE)
    return NestedFits(
        np.full(shape, -np.inf), np.zeros(shape), np.zeros(shape), np.zeros((n_ranges, n_classes - 1, stored))
    )


def search_tolerance(weight: Any) -> Any:
    """The decrement at which a fit is close enough for choosing among models."""
    return np.minimum(_SEARCH_TOLERANCE * weight, _LOOSEST_SEARCH)


def fit_nested(
    design: Design,
    n_classes: int,
    ranges: IntArray,
    widths: IntArray,
    *,
    prior_scale: float | None,
    min_per_param: float,
    n_jobs: int | None = None,
    advance: Callable[[float], None] = lambda share: None,
) -> NestedFits:
    """On each range, fit the first `widths[0]` = 1 columns, then the first `widths[1]`, and so on.

    `ranges` has the lines (start, stop, most columns). Each fit starts from the one before, and a series
    ends when fewer than `min_per_param` rows per parameter remain. Where a missing value removes rows, the
    score rises by the gain over the smaller model on the remaining rows, so all scores of a range compare.
    """
    fits = empty_table(len(ranges), n_classes, widths, prior_scale)
    cumulative = np.append(0.0, design.weights.cumsum())
    largest = min((n_classes - 1.0) * widths[-1], cumulative[-1] / max(min_per_param, 1e-9) + n_classes)
    check_memory(16 * largest**2 * worker_count(n_jobs), "The largest fit", SMALLER_TABLE)
    tolerances = search_tolerance(cumulative[ranges[:, 1]] - cumulative[ranges[:, 0]])
    precision = 0.0 if prior_scale is None else prior_scale**-2
    work = (ranges[:, 1] - ranges[:, 0]) * (ranges[:, 2] * max(n_classes - 1.0, 1)) ** 2
    total = work.sum()
    batches = [np.arange(len(ranges))]
    if total > _THREADED_WORK:
        order = np.argsort(-work, kind="stable")  # the longest first, so that threads finish together
        share = np.append(0, work[order].cumsum()[:-1]) // min(
            total / (16 * worker_count(n_jobs)), _BATCH_WORK
        )
        batches = np.split(order, offsets_of(np.unique(share, return_counts=True)[1])[1:-1])

    def run(batch: IntArray) -> None:
        fit_nested_batch(design, ranges, batch, widths, precision, float(min_per_param), tolerances, fits)
        advance(work[batch].sum() / total)

    thread_map(run, batches, n_jobs)
    return fits
