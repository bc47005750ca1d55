"""Logit fits on rows that are spread over partitions, by summing gradients and Hessians.

Every pass over the data serves all fits that have not yet converged.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray, IntArray, offsets_of
from lagwise.data.limits import check_memory
from lagwise.numerics.logit_ranges.fits import (
    SMALLER_TABLE,
    Block,
    Regressions,
    Survey,
    Task,
    empty_table,
    search_tolerance,
    survey_of,
    task_for,
)
from lagwise.numerics.logit_ranges.kernels import (
    Design,
    NestedFits,
    Solution,
    advance,
    evaluate,
    independent_columns,
    solution_of,
    start_climb,
)

Summand = Callable[[Design, IntArray], FloatArray]
"""Of one partition's design, and the sorted places of its rows in the ranges that fits refer to."""


def _own_range(places: IntArray, start: int, stop: int) -> dict[str, Any]:
    first, last = np.searchsorted(places, [start, stop]).tolist()
    return {"start": first, "stop": last}


def _survey_part(n_classes: int, blocks: list[Block], design: Design, places: IntArray) -> FloatArray:
    surveys = (
        survey_of(design, n_classes, one._replace(**_own_range(places, one.start, one.stop)))
        for one in blocks
    )
    return np.concatenate([np.append(*survey) for survey in surveys])


def _evaluate_part(tasks: list[Task], design: Design, places: IntArray) -> FloatArray:
    parts: list[Any] = []
    for problem, theta, _ in tasks:
        gradient, information = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        own = problem._replace(**_own_range(places, problem.start, problem.stop))
        own = own._replace(kept=own.kept.copy(), classes=own.classes.copy())  # they may arrive read-only
        parts += [[evaluate(design, own, theta.copy(), gradient, information)], gradient, information.ravel()]
    return np.concatenate(parts)


class Summed(Regressions):
    def __init__(self, n_classes: int, total_of: Callable[[Summand], FloatArray]) -> None:
        self.n_classes, self._total_of = n_classes, total_of

    def _sums(self, summand: Summand, sizes: list[int]) -> list[FloatArray]:
        check_memory(64.0 * sum(sizes), "The sums for the table of fits", SMALLER_TABLE)
        return np.split(self._total_of(summand), offsets_of(sizes)[1:-1])

    def survey(self, blocks: list[Block]) -> list[Survey]:
        m = self.n_classes
        sums = self._sums(partial(_survey_part, m, blocks), [m + block.width**2 for block in blocks])
        return [
            Survey(one[:m].copy(), one[m:].reshape(block.width, -1).copy())
            for one, block in zip(sums, blocks, strict=True)
        ]

    def solve(
        self, tasks: list[Task], report: Callable[[float], None] = lambda share: None
    ) -> list[Solution]:
        check_memory(64.0 * sum(len(task.theta) ** 2 for task in tasks), "The table of fits", SMALLER_TABLE)
        climbs, active = [start_climb(len(task.theta)) for task in tasks], list(range(len(tasks)))
        while active:
            sizes = [len(tasks[i].theta) for i in active]
            sums = self._sums(
                partial(_evaluate_part, [tasks[i] for i in active]), [1 + k + k * k for k in sizes]
            )
            unfinished = []
            for i, size, total in zip(active, sizes, sums, strict=True):
                climbs[i].gradient[:] = total[1 : 1 + size]
                climbs[i].information[:] = total[1 + size :].reshape(size, size)
                if not advance(tasks[i].problem, tasks[i].theta, total[0], climbs[i], tasks[i].tolerance):
                    unfinished.append(i)
            report((len(active) - len(unfinished)) / len(tasks))
            active = unfinished
        return [solution_of(climb) for climb in climbs]

    def fit_nested(
        self, ranges: IntArray, widths: IntArray, prior_scale: float | None, min_per_param: float,
        advance: Callable[[float], None],
    ) -> NestedFits:  # fmt: skip
        """The table of `logit.fit_nested`. Warm starts would cost a pass each, so all steps run at once."""
        precision, n_free = 0.0 if prior_scale is None else prior_scale**-2, self.n_classes - 1
        cells = [
            (line, step)
            for line, widest in enumerate(ranges[:, 2])
            for step in range(np.count_nonzero(widths <= widest))
        ]
        blocks = [
            Block(int(ranges[line, 0]), int(ranges[line, 1]), int(widths[step])) for line, step in cells
        ]
        tasks: list[Task] = []
        plan: dict[
            tuple[int, int], tuple[float, int, int | None]
        ] = {}  # weight, task, the task to compare with
        for (line, step), block, (totals, gram) in zip(cells, blocks, self.survey(blocks), strict=True):
            kept, weight, smaller = independent_columns(gram), float(totals.sum()), None
            tolerance = float(search_tolerance(weight))
            if step:
                if (line, step - 1) not in plan or not weight or weight < min_per_param * n_free * len(kept):
                    continue
                weight_before, smaller, _ = plan[line, step - 1]
                if weight < weight_before * (1 - 1e-14):  # a missing value: compare on the same rows
                    smaller = len(tasks)
                    tasks.append(task_for(block, totals, kept[kept < widths[step - 1]], precision, tolerance))
            plan[line, step] = weight, len(tasks), smaller
            tasks.append(task_for(block, totals, kept, precision, tolerance))
        solutions = self.solve(tasks, advance)
        fits, offsets = empty_table(len(ranges), self.n_classes, widths, prior_scale), offsets_of(widths)
        for (line, step), (weight, task, smaller) in plan.items():
            kept = tasks[task].problem.kept
            score, n_params = solutions[task].log_evidence, float(n_free * len(kept))
            if smaller is not None:
                score += fits.score[line, step - 1] - solutions[smaller].log_evidence
                n_params += fits.n_params[line, step - 1] - n_free * len(tasks[smaller].problem.kept)
            fits.score[line, step], fits.n_params[line, step], fits.weight[line, step] = (
                score,
                n_params,
                weight,
            )
            if precision:
                fits.coefficients[line][:, offsets[step] + kept] = tasks[task].theta.reshape(
                    n_free, len(kept)
                )
        return fits
