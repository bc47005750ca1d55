"""Run several chains in short batches, until they agree or the work allowed is spent.

A chain carries its own generator and state, so its draws do not depend on where the batches end or run.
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
from lagwise.models.tensor.sampling.trace import Schedule, Trace
from lagwise.numerics.parallel import task_map

_BATCH_SECONDS = 0.25
_WORK_PER_CALL = 1e8
_FIRST_SWEEPS = 125
_SNAPSHOTS = 400  # over all chains
MOST_DRAWS = 2000  # per chain, unless `thin` is given


class Sampler(Protocol):
    preparations: int  # calls of `prepare` before the first sweep
    fewest_sweeps: int  # of an automatic run that looks precise
    precision: float  # the Monte Carlo error of inclusion at which an automatic run stops
    budget: float  # the work of all chains in an automatic run
    sweep_cost: float  # a rough bound on the work of one sweep

    def tune(self, inclusion: FloatArray) -> None: ...

    def start(self, chain: int, generator: np.random.Generator) -> Any: ...

    def prepare(self, state: Any, chain: int, remaining: int, generator: np.random.Generator) -> Any: ...

    def run(
        self,
        state: Any,
        generator: np.random.Generator,
        slots: IntArray,
        classes: ByteArray,
        figures: FloatArray,
    ) -> Any: ...

    def snapshot(self, state: Any) -> Any: ...


class Request(NamedTuple):
    """The user's settings. None leaves the choice to the run."""

    iterations: int | None
    burn_in: int | None
    thin: int | None
    chains: int

    def schedule(self, doublings: int) -> Schedule:
        """In an automatic run, each `thin` is a multiple of the last, so earlier draws stay usable."""
        least = 4 * (self.thin or 1)
        iterations = self.iterations or (self.burn_in or 0) + (max(_FIRST_SWEEPS, 2 * least) << doublings)
        burn_in = iterations // 5 if self.burn_in is None else self.burn_in
        thin = self.thin or 1 << ((iterations - burn_in - 1) // MOST_DRAWS).bit_length()
        return Schedule(iterations, burn_in, thin)

    def snapshot_gap(self, schedule: Schedule) -> int:
        kept = schedule.iterations - schedule.burn_in
        return 1 << ((kept - 1) // max(_SNAPSHOTS // self.chains, 4)).bit_length()


@dataclass
class _Chain:
    index: int
    generator: np.random.Generator
    sweep: int  # negative while it is being prepared
    state: Any = None


class _Records(NamedTuple):
    sweeps: IntArray
    classes: ByteArray
    figures: FloatArray


@dataclass
class _History:
    records: list[_Records] = field(default_factory=list)
    snapshots: dict[int, Any] = field(default_factory=dict)


class _Batch(NamedTuple):
    sampler: Sampler
    chain: _Chain
    schedule: Schedule
    gap: int
    n_predictors: int


def _is_kept(sweeps: Any, schedule: Schedule, step: int) -> Any:
    return (sweeps > schedule.burn_in) & (sweeps % step == 0)


def _run_batch(batch: _Batch) -> tuple[_Chain, _History]:
    sampler, chain, schedule, gap, n_predictors = batch
    chain = replace(chain, generator=copy.deepcopy(chain.generator), state=copy.deepcopy(chain.state))
    if chain.state is None:
        chain.state = sampler.start(chain.index, chain.generator)
    history, deadline = _History(), time.monotonic() + _BATCH_SECONDS
    longest = max(1, int(_WORK_PER_CALL / sampler.sweep_cost))
    while chain.sweep < schedule.iterations:
        if chain.sweep < 0:
            chain.sweep += 1
            chain.state = sampler.prepare(chain.state, chain.index, -chain.sweep, chain.generator)
        else:
            next_snapshot = (max(chain.sweep, schedule.burn_in) // gap + 1) * gap
            stop = min(schedule.iterations, next_snapshot, chain.sweep + longest)
            sweeps = np.arange(chain.sweep + 1, stop + 1)
            kept = _is_kept(sweeps, schedule, schedule.thin)
            count = np.count_nonzero(kept)
            records = _Records(sweeps[kept], np.empty((count, n_predictors), np.uint8), np.empty((count, 2)))
            slots = np.where(kept, kept.cumsum() - 1, -1)
            chain.state = sampler.run(chain.state, chain.generator, slots, records.classes, records.figures)
            chain.sweep = stop
            history.records.append(records)
            if stop == next_snapshot:
                history.snapshots[stop] = sampler.snapshot(chain.state)
        if time.monotonic() > deadline:
            break
    return chain, history


def _prune(history: _History, schedule: Schedule, gap: int) -> _Records:
    """Keep what the schedule asks for. A longer run burns and thins more."""
    joined = _Records(*map(np.concatenate, zip(*history.records, strict=True)))
    kept = _is_kept(joined.sweeps, schedule, schedule.thin)
    history.records = [_Records(joined.sweeps[kept], joined.classes[kept], joined.figures[kept])]
    history.snapshots = {
        sweep: one for sweep, one in history.snapshots.items() if _is_kept(sweep, schedule, gap)
    }
    return history.records[0]


def _trace(records: list[_Records], max_lag: int, schedule: Schedule) -> Trace:
    figures = np.stack([one.figures for one in records])
    offset = float(figures[0, -1, 0])
    classes, log_likelihood = np.stack([one.classes for one in records]), figures[:, :, 0] - offset
    kernels = figures[:, :, 1].astype(np.int64)
    return Trace(classes, log_likelihood.astype(np.float32), offset, kernels, max_lag, schedule)


def _extend(
    batches: list[_Batch],
    histories: list[_History],
    n_jobs: int | None,
    report: Callable[[list[_Chain]], None],
) -> list[_Chain]:
    """Bring every chain to the end of the schedule."""
    while pending := [batch for batch in batches if batch.chain.sweep < batch.schedule.iterations]:
        for chain, more in task_map(_run_batch, pending, n_jobs):
            batches[chain.index] = batches[chain.index]._replace(chain=chain)
            histories[chain.index].records += more.records
            histories[chain.index].snapshots |= more.snapshots
        report([batch.chain for batch in batches])
    return [batch.chain for batch in batches]


def _work(chains: list[_Chain]) -> float:
    return float(sum(chain.state.work[0] for chain in chains if chain.sweep > 0))


def sample(
    sampler: Sampler,
    request: Request,
    shape: tuple[int, int],
    generator: np.random.Generator,
    n_jobs: int | None,
) -> tuple[Trace, list[Any]]:
    """The trace, and evenly spaced snapshots to predict from. `shape` is the number of lags and of predictors.

    An automatic run doubles its length until it is precise. It counts work and not time, so a seed fixes it.
    """
    seeds = np.random.SeedSequence(generator.integers(2**32, size=4).tolist()).spawn(request.chains)
    streams = [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]  # the quickest that NumPy has
    chains = [_Chain(index, stream, -sampler.preparations) for index, stream in enumerate(streams)]
    histories, shown = [_History() for _ in chains], 0.0
    with progress("Sampling", 1.0) as advance:

        def report(chains: list[_Chain]) -> None:
            nonlocal shown
            sweeps = np.mean([chain.sweep for chain in chains]) + sampler.preparations
            share = sweeps / (schedule.iterations + sampler.preparations)
            if request.iterations is None:  # against the most that the run may take
                share *= min(1.0, _work(chains) / max(share, 1e-9) / sampler.budget)
            advance(max(share - shown, 0.0))
            shown = max(share, shown)

        for doublings in range(40):
            schedule = request.schedule(doublings)
            gap = request.snapshot_gap(schedule)
            batches = [_Batch(sampler, chain, schedule, gap, shape[1]) for chain in chains]
            chains = _extend(batches, histories, n_jobs, report)
            trace = _trace([_prune(history, schedule, gap) for history in histories], shape[0], schedule)
            if request.iterations is not None or 2 * _work(chains) > sampler.budget:
                break
            if schedule.iterations >= sampler.fewest_sweeps and trace.is_precise(sampler.precision):
                break
            sampler.tune(trace.included.mean(axis=(0, 1)))
    return trace, [one for history in histories for one in history.snapshots.values()]
