"""The prior restricted to chains of full order: k_{j+1} = 1 whenever k_j = 1 (section 2.2).

Each sweep first draws a boundary, the furthest lag that is in or the one after it. Nearer lags must stay in and
older ones out, so the prior is again a product over the lags, and either sampler runs unchanged. Every order
has two such boundaries, each drawn half the time, so the posterior is kept.
"""

from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.occupied_cells import ByteArray
from lagwise.models.tensor.start import no_partitions

MOST_FULL_ORDER = 50
_RULED_OUT = 1e10  # in nats; finite, as the samplers subtract one log prior from another
_CALL_WORK = 20_000  # the cost of running one sweep at a time


def order_prior(log_sizes: FloatArray, max_lag: int) -> FloatArray:
    """The prior of each order from 0 to `max_lag`."""
    log_odds = logsumexp(log_sizes[:max_lag, 2:], axis=1) - log_sizes[:max_lag, 1]
    return softmax(np.append(0.0, log_odds.cumsum()))


def reached(orders: FloatArray) -> FloatArray:
    """Per lag: the probability that the order is at least that lag."""
    return orders[::-1].cumsum()[::-1][1:]


class FullOrderSampler:
    """Wraps the hard or the soft sampler."""

    def __init__(self, sampler: Any, log_sizes: FloatArray, n_levels: IntArray, max_lag: int) -> None:
        self.sampler, self.log_sizes, self.n_levels, self.max_lag = sampler, log_sizes, n_levels, max_lag
        self.preparations, self.fewest_sweeps = sampler.preparations, sampler.fewest_sweeps
        self.precision, self.budget = sampler.precision, sampler.budget
        self.sweep_cost, self.snapshot, self.draws = sampler.sweep_cost, sampler.snapshot, sampler.draws
        self.prior_orders = order_prior(log_sizes, max_lag)
        free = np.maximum(np.exp(log_sizes[:max_lag, 2:]).sum(axis=1), 1e-300)
        self.prior_inclusion = sampler.prior_inclusion.copy()
        self.prior_inclusion[:max_lag] *= reached(self.prior_orders) / free
        self._bounded: dict[int, Any] = {}

    def _at_a_boundary(self, sizes: Any, generator: np.random.Generator) -> Any:
        boundary = int(np.count_nonzero(sizes[: self.max_lag] > 1) + (generator.random() < 0.5))
        if boundary not in self._bounded:
            log_sizes = self.log_sizes.copy()
            log_sizes[: max(boundary - 1, 0), 1] -= _RULED_OUT
            log_sizes[boundary : self.max_lag, 2:] -= _RULED_OUT
            self._bounded[boundary] = self.sampler.under(log_sizes)
        return self._bounded[boundary]

    def tune(self, inclusion: FloatArray) -> None:
        self.sampler.tune(inclusion)
        self._bounded = {}

    def start(self, chain: int, generator: np.random.Generator) -> Any:
        """From orders 0, 2, 4 and so on, as a chain crosses an idle lag slowly."""
        labels = no_partitions(self.n_levels)
        for j in range(min(2 * chain % 12, self.max_lag)):
            if self.n_levels[j] == 1:
                break
            labels[j, 1 : self.n_levels[j] + 1] = generator.permutation(self.n_levels[j]) % 2 + 1
        return labels if self.preparations else self.sampler.state_at(labels)

    def prepare(self, state: Any, chain: int, remaining: int, generator: np.random.Generator) -> Any:
        return self._at_a_boundary(state.max(axis=1), generator).prepare(state, chain, remaining, generator)

    def run(
        self,
        state: Any,
        generator: np.random.Generator,
        slots: IntArray,
        classes: ByteArray,
        figures: FloatArray,
    ) -> Any:
        for index in range(len(slots)):
            sampler = self._at_a_boundary(state.sizes, generator)
            state = sampler.run(state, generator, slots[index : index + 1], classes, figures)
            state.work[0] += _CALL_WORK
        return state
