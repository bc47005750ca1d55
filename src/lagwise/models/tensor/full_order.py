"""Sample under the prior that allows only chains of full order, in which no lag is skipped (section 2.2).

That prior has k_{j+1} = 1 whenever k_j = 1, so it is not a product over the lags, as both samplers need. Each sweep
therefore first draws a *boundary*: the furthest lag included, or with equal probability the one after it. Nearer
lags must stay in and older ones out, and only the boundary is free. Given that, the prior is a product again, and
either sampler runs unchanged. Every order has two boundaries, each drawn half the time, so the posterior is kept.

A predictor is a lag or a covariate, and its values, or levels, are grouped into k classes. k is its size, and with
k = 1 it is not included. The order is the furthest lag included. `log_sizes[j, k]` is the log prior of size k.
"""

from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.hard.sampler import HardSampler
from lagwise.models.tensor.occupied_cells import ByteArray
from lagwise.models.tensor.prior import order_at_least
from lagwise.models.tensor.soft.sampler import SoftSampler
from lagwise.models.tensor.start import trivial_partitions

MOST_FULL_ORDER = 50  # 50 included lags make at least 2^50 cells, which nears the limit of a cell's key
_RULED_OUT = 1e10  # in nats. It is finite, as the samplers subtract one log prior from another
_CALL_WORK = 20_000  # charged for each sweep, which is here a call of its own from Python
_FIRST_ORDERS = (
    0,
    2,
    4,
    6,
    8,
    10,
)  # of successive chains. They differ, as a chain is slow to pass an idle lag


def order_prior(log_sizes: FloatArray, max_lag: int) -> FloatArray:
    """The prior of each order from 0 to `max_lag`, which is proportional to the product of its lags' prior odds."""
    log_odds = logsumexp(log_sizes[:max_lag, 2:], axis=1) - log_sizes[:max_lag, 1]
    return softmax(np.append(0.0, log_odds.cumsum()))


class FullOrderSampler:
    """A `Sampler` that wraps the hard or the soft one, whose unrestricted prior is `log_sizes`."""

    def __init__(
        self, sampler: HardSampler | SoftSampler, log_sizes: FloatArray, n_levels: IntArray, max_lag: int
    ) -> None:
        self.sampler, self.log_sizes, self.n_levels, self.max_lag = sampler, log_sizes, n_levels, max_lag
        self.preparations, self.fewest_sweeps = sampler.preparations, sampler.fewest_sweeps
        self.precision, self.budget, self.sweep_cost = sampler.precision, sampler.budget, sampler.sweep_cost
        self.prior_orders = order_prior(log_sizes, max_lag)
        # The restriction changes the probability that k > 1, but not that of inclusion given k > 1.
        unrestricted = np.maximum(np.exp(log_sizes[:max_lag, 2:]).sum(axis=1), 1e-300)
        self.prior_inclusion = sampler.prior_inclusion.copy()
        self.prior_inclusion[:max_lag] *= order_at_least(self.prior_orders) / unrestricted
        self._by_boundary: dict[int, Any] = {}

    def _draw_boundary(self, sizes: Any, generator: np.random.Generator) -> Any:
        """Draw a boundary for a state with these sizes. Returns the wrapped sampler, with the prior given that."""
        boundary = int(np.count_nonzero(sizes[: self.max_lag] > 1))
        if generator.random() < 0.5:
            boundary += 1
        if boundary not in self._by_boundary:
            log_sizes = self.log_sizes.copy()
            log_sizes[: max(boundary - 1, 0), 1] -= _RULED_OUT
            log_sizes[boundary : self.max_lag, 2:] -= _RULED_OUT
            self._by_boundary[boundary] = self.sampler.with_size_prior(log_sizes)
        return self._by_boundary[boundary]

    def start(self, chain: int, generator: np.random.Generator) -> Any:
        partitions = trivial_partitions(self.n_levels)
        for j in range(min(_FIRST_ORDERS[chain % len(_FIRST_ORDERS)], self.max_lag)):
            if self.n_levels[j] == 1:
                break
            partitions[j, 1 : self.n_levels[j] + 1] = generator.permutation(self.n_levels[j]) % 2 + 1
        return partitions if self.preparations > 0 else self.sampler.state_at(partitions)

    def prepare(self, state: Any, remaining: int, generator: np.random.Generator) -> Any:
        return self._draw_boundary(state.max(axis=1), generator).prepare(state, remaining, generator)

    def run(
        self,
        state: Any,
        generator: np.random.Generator,
        slots: IntArray,
        classes: ByteArray,
        statistics: FloatArray,
    ) -> Any:
        for index in range(len(slots)):
            sampler = self._draw_boundary(state.sizes, generator)
            state = sampler.run(state, generator, slots[index : index + 1], classes, statistics)
            state.work[0] += _CALL_WORK
        return state

    def tune(self, inclusion: FloatArray) -> None:
        self.sampler.tune(inclusion)
        self._by_boundary = {}

    def snapshot(self, state: Any) -> Any:
        return self.sampler.snapshot(state)

    def draws(self, snapshots: list[Any]) -> Any:
        return self.sampler.draws(snapshots)
