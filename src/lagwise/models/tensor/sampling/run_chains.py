"""Run several MCMC chains of either sampler, until they agree or the work allowed is spent. `fitting` calls
`sample`.

Chains advance in short batches, so that Ctrl-C and the progress bar respond, and so that a cluster can take them. A
chain carries its own generator and state, so its draws do not depend on where the batches end or run.

Two things are kept. At every `thin`th sweep a chain *records* a few numbers, which make the `Trace`. More rarely it
takes a *snapshot* of its whole state, and predictions average over those.

The tensor model groups the values of each predictor (a lag or a covariate) into classes, and includes a predictor
that has more than one. Each combination of classes has a kernel, its distribution of the next state. A sweep updates
every predictor once. Work is a count of inner loop steps, which the samplers keep in `state.work[0]` in place of
time. A `Schedule` is a chain's `iterations`, `burn_in` and `thin`.
"""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.display.progress import progress
from lagwise.models.tensor.occupied_cells import ByteArray
from lagwise.models.tensor.sampling.diagnostics import FEWEST_DRAWS
from lagwise.models.tensor.sampling.trace import Schedule, Trace
from lagwise.numerics.parallel import task_map

_BATCH_SECONDS = 0.25
_WORK_PER_CALL = 1e8  # a compiled call cannot be interrupted, so it is kept to a fraction of a second
_FIRST_SWEEPS = 125  # of an automatic run. Doubling it reaches each sampler's `fewest_sweeps` exactly
_MOST_SNAPSHOTS = 400  # over all chains. Each one adds to the cost of every prediction
_MOST_DOUBLINGS = 40  # a backstop: the budget of work ends a run long before
# Recorded by each chain, unless `thin` is given. Four chains can then give a probability an error as low as
# 0.5 / sqrt(8000) = 0.006.
MOST_DRAWS = 2000


class Sampler(Protocol):
    """What `sample` needs of a sampler. A chain's state is the sampler's own affair, but for its `work[0]`."""

    prior_inclusion: FloatArray  # the prior probability that each predictor is included
    preparations: int  # the number of calls of `prepare` before the first sweep
    fewest_sweeps: int  # an automatic run takes at least these, if the budget allows
    precision: float  # the Monte Carlo error of inclusion at which an automatic run stops
    budget: float  # the most work, over all chains, of an automatic run
    sweep_cost: float  # a rough bound on the work of one sweep

    def start(self, chain: int, generator: np.random.Generator) -> Any:
        """The first state of the chain with this number."""

    def prepare(self, state: Any, remaining: int, generator: np.random.Generator) -> Any:
        """Improve a starting state. `remaining` calls follow this one."""

    def run(
        self,
        state: Any,
        generator: np.random.Generator,
        slots: IntArray,
        classes: ByteArray,
        statistics: FloatArray,
    ) -> Any:
        """Run one sweep for each entry of `slots`, and return the new state.

        A slot of -1 records nothing. Otherwise `classes[slot]` gets each predictor's number of occupied classes, and
        `statistics[slot]` gets the log-likelihood given the rows' classes, and the number of distinct kernels.
        """

    def tune(self, inclusion: FloatArray) -> None:
        """Adapt the moves to the inclusion probabilities so far, each time that an automatic run doubles."""

    def snapshot(self, state: Any) -> Any:
        """A copy of what predictions need from a state."""

    def draws(self, snapshots: list[Any]) -> Any:
        """The `HardDraws` or `SoftDraws` that predict from these snapshots."""


def _power_of_two_step(count: int, most: int) -> int:
    """The smallest power of two such that at most `most` of `count` sweeps are multiples of it."""
    return 1 << ((count - 1) // most).bit_length()


class RunLength(NamedTuple):
    """The user's settings for the chains. None leaves the choice to the run."""

    iterations: int | None
    burn_in: int | None
    thin: int | None
    chains: int

    def schedule(self, doublings: int) -> Schedule:
        """The schedule once an automatic run has doubled so often. The burn-in is a fifth, as in the paper.

        An automatic `thin` is a power of two, so a longer run needs no sweep that a shorter one failed to record.
        """
        # With a given `thin`, twice the fewest draws that can be diagnosed leaves enough after the burn-in.
        shortest = max(_FIRST_SWEEPS, 2 * FEWEST_DRAWS * (self.thin or 1))
        automatic = (self.burn_in or 0) + shortest * 2**doublings
        iterations = self.iterations or automatic
        burn_in = iterations // 5 if self.burn_in is None else self.burn_in
        return Schedule(
            iterations, burn_in, self.thin or _power_of_two_step(iterations - burn_in, MOST_DRAWS)
        )

    def snapshot_step(self, schedule: Schedule) -> int:
        """The number of sweeps between two snapshots."""
        per_chain = max(_MOST_SNAPSHOTS // self.chains, FEWEST_DRAWS)
        return _power_of_two_step(schedule.iterations - schedule.burn_in, per_chain)


@dataclass
class _RunningChain:
    """A chain, with all that it needs to go on. Its state is None until it starts."""

    index: int
    generator: np.random.Generator
    sweep: int  # the number done so far, which is negative while the chain is being prepared
    state: Any = None


class _SweepRecords(NamedTuple):
    """What `Sampler.run` recorded, with the number of each sweep."""

    sweeps: IntArray
    classes: ByteArray
    statistics: FloatArray


@dataclass
class _ChainOutput:
    """What a chain has recorded, and its snapshots."""

    records: list[_SweepRecords] = field(default_factory=list)
    snapshots: dict[int, Any] = field(default_factory=dict)  # by sweep


class _ChainTask(NamedTuple):
    """All that another process needs to advance a chain."""

    sampler: Sampler
    chain: _RunningChain
    schedule: Schedule
    snapshot_step: int


def _is_kept(sweeps: Any, schedule: Schedule, step: int) -> Any:
    """Whether each of these sweeps comes after the burn-in and is a multiple of `step`."""
    return (sweeps > schedule.burn_in) & (sweeps % step == 0)


def _run_batch(task: _ChainTask) -> tuple[_RunningChain, _ChainOutput]:
    """Advance a chain for a short time. It works on a copy, as a cluster may run a task twice."""
    sampler, chain, schedule, step = task
    chain = replace(chain, generator=copy.deepcopy(chain.generator), state=copy.deepcopy(chain.state))
    if chain.state is None:
        chain.state = sampler.start(chain.index, chain.generator)
    output, deadline = _ChainOutput(), time.monotonic() + _BATCH_SECONDS
    longest_call = max(1, int(_WORK_PER_CALL / sampler.sweep_cost))  # in sweeps
    n_predictors = len(sampler.prior_inclusion)
    while chain.sweep < schedule.iterations:
        if chain.sweep < 0:
            chain.sweep += 1
            chain.state = sampler.prepare(chain.state, -chain.sweep, chain.generator)
        else:
            # A call stops at the next snapshot, as the state can be copied only between calls.
            next_snapshot = (max(chain.sweep, schedule.burn_in) // step + 1) * step
            stop = min(schedule.iterations, next_snapshot, chain.sweep + longest_call)
            sweeps = np.arange(chain.sweep + 1, stop + 1)
            kept = _is_kept(sweeps, schedule, schedule.thin)
            count = np.count_nonzero(kept)
            records = _SweepRecords(
                sweeps[kept], np.empty((count, n_predictors), np.uint8), np.empty((count, 2))
            )
            # Each kept sweep gets the next row of the records, and the others get -1.
            slots = np.where(kept, kept.cumsum() - 1, -1)
            chain.state = sampler.run(
                chain.state, chain.generator, slots, records.classes, records.statistics
            )
            chain.sweep = stop
            output.records.append(records)
            if stop == next_snapshot:
                output.snapshots[stop] = sampler.snapshot(chain.state)
        if time.monotonic() > deadline:
            break
    return chain, output


def _run_to_end(
    tasks: list[_ChainTask],
    outputs: list[_ChainOutput],
    n_jobs: int | None,
    report: Callable[[list[_RunningChain]], None],
) -> list[_RunningChain]:
    """Run batches until every chain has finished its schedule, and add what they record to `outputs`.

    `task_map` runs one batch of each unfinished chain in parallel. `report` updates the progress bar.
    """
    while pending := [task for task in tasks if task.chain.sweep < task.schedule.iterations]:
        for chain, more in task_map(_run_batch, pending, n_jobs):
            tasks[chain.index] = tasks[chain.index]._replace(chain=chain)
            outputs[chain.index].records += more.records
            outputs[chain.index].snapshots |= more.snapshots
        report([task.chain for task in tasks])
    return [task.chain for task in tasks]


def _prune(output: _ChainOutput, schedule: Schedule, snapshot_step: int) -> _SweepRecords:
    """Drop what the schedule no longer keeps, as a longer run burns and thins more. Returns the records left."""
    joined = _SweepRecords(*map(np.concatenate, zip(*output.records, strict=True)))
    kept = _is_kept(joined.sweeps, schedule, schedule.thin)
    output.records = [_SweepRecords(joined.sweeps[kept], joined.classes[kept], joined.statistics[kept])]
    output.snapshots = {
        sweep: one for sweep, one in output.snapshots.items() if _is_kept(sweep, schedule, snapshot_step)
    }
    return output.records[0]


def _trace(records: list[_SweepRecords], max_lag: int, schedule: Schedule) -> Trace:
    """Join the records of all chains. One log-likelihood is subtracted from all, so that single precision will do."""
    log_likelihood, n_kernels = np.stack([one.statistics for one in records]).transpose(2, 0, 1)
    classes, offset = np.stack([one.classes for one in records]), float(log_likelihood[0, -1])
    centred = (log_likelihood - offset).astype(np.float32)
    return Trace(classes, centred, offset, n_kernels.astype(np.int64), max_lag, schedule)


def _work(chains: list[_RunningChain]) -> float:
    """The work that the chains have done so far. One that is still being prepared has no count yet."""
    return float(sum(chain.state.work[0] for chain in chains if chain.sweep > 0))


def sample(
    sampler: Sampler, length: RunLength, max_lag: int, generator: np.random.Generator, n_jobs: int | None
) -> tuple[Trace, list[Any]]:
    """Run the chains. Returns their trace, and their evenly spaced snapshots, chain after chain.

    An automatic run doubles its length until it is precise, or until another doubling would pass the sampler's budget.
    It counts work and not time, so a seed fixes its result.
    """
    seeds = np.random.SeedSequence(generator.integers(2**32, size=4).tolist()).spawn(length.chains)
    streams = [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]  # the quickest that NumPy has
    chains = [_RunningChain(index, stream, -sampler.preparations) for index, stream in enumerate(streams)]
    outputs, shown = [_ChainOutput() for _ in chains], 0.0
    with progress("Sampling", 1.0) as advance:

        def report(chains: list[_RunningChain]) -> None:
            """Move the progress bar up to the share of the run that is done, and never back."""
            nonlocal shown
            sweeps = np.mean([chain.sweep for chain in chains]) + sampler.preparations
            share = sweeps / (schedule.iterations + sampler.preparations)
            if length.iterations is None:  # the end is unknown, so measure against the budget
                share = min(share, _work(chains) / sampler.budget)
            advance(max(share - shown, 0.0))
            shown = max(share, shown)

        for doublings in range(_MOST_DOUBLINGS):
            schedule = length.schedule(doublings)
            step = length.snapshot_step(schedule)
            tasks = [_ChainTask(sampler, chain, schedule, step) for chain in chains]
            chains = _run_to_end(tasks, outputs, n_jobs, report)
            trace = _trace([_prune(output, schedule, step) for output in outputs], max_lag, schedule)
            if length.iterations is not None or 2 * _work(chains) > sampler.budget:
                break
            if schedule.iterations >= sampler.fewest_sweeps and trace.is_precise(sampler.precision):
                break
            sampler.tune(trace.included.mean(axis=(0, 1)))
    return trace, [one for output in outputs for one in output.snapshots.values()]
