"""Sample the tensor model under the prior of full order, in which a lag may matter only if all nearer lags do.

The values, or levels, of each predictor (the lags, and then the covariates) are grouped into k classes. k is its
size, and it is included if k > 1. The order is the furthest lag included. `log_sizes[j, k]` is the unrestricted log
prior that predictor j has size k. Lag 1 is predictor 0.

The hard and the soft sampler both need a prior that is a product over the lags, and the restricted one is not. Each
sweep therefore first draws an auxiliary *boundary*: the order, or with equal probability the lag after it. Nearer
lags must stay in and older ones out, and only the boundary is free. Given that, the prior is a product again, and
either sampler runs unchanged. Every order has two boundaries, each drawn half the time, so the posterior is kept.

The restriction is from Sarkar and Dunson, "Bayesian Nonparametric Modeling of Higher Order Markov Chains".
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
# An automatic run is limited by a count of inner loop steps, `state.work[0]`. Here each sweep is a call of its own
# from Python, which is charged as this many steps.
_CALL_WORK = 20_000
# The orders at which successive chains start. They differ because a chain changes its order one lag at a time, and
# so is slow to pass a lag that has no effect.
_FIRST_ORDERS = (0, 2, 4, 6, 8, 10)


def order_prior(log_sizes: FloatArray, max_lag: int) -> FloatArray:
    """The prior of each order d from 0 to `max_lag`.

    It is proportional to the product, over the lags 1 to d, of the unrestricted odds p(k > 1) / p(k = 1).
    """
    log_odds = logsumexp(log_sizes[:max_lag, 2:], axis=1) - log_sizes[:max_lag, 1]
    return softmax(np.append(0.0, log_odds.cumsum()))


class FullOrderSampler:
    """Wraps the hard or the soft sampler, and offers `run_chains` the same `Sampler` protocol.

    The attributes that set the length of a run are copied from the wrapped sampler. `prior_inclusion` is the prior
    probability that each predictor is included, under the restriction.
    """

    def __init__(
        self, sampler: HardSampler | SoftSampler, log_sizes: FloatArray, n_levels: IntArray, max_lag: int
    ) -> None:
        self.sampler, self.log_sizes, self.n_levels, self.max_lag = sampler, log_sizes, n_levels, max_lag
        self.preparations, self.fewest_sweeps = sampler.preparations, sampler.fewest_sweeps
        self.precision, self.budget, self.sweep_cost = sampler.precision, sampler.budget, sampler.sweep_cost
        self.prior_orders = order_prior(log_sizes, max_lag)
        # With soft clustering, inclusion also needs rows in more than one class. The restriction leaves the chance of
        # that, given k > 1, as it was, and changes P(k > 1) to P(order >= lag). The floor avoids dividing by zero.
        unrestricted = np.maximum(np.exp(log_sizes[:max_lag, 2:]).sum(axis=1), 1e-300)
        self.prior_inclusion = sampler.prior_inclusion.copy()
        self.prior_inclusion[:max_lag] *= order_at_least(self.prior_orders) / unrestricted
        self._by_boundary: dict[int, Any] = {}  # the wrapped sampler, under each boundary's prior

    def _draw_boundary(self, sizes: Any, generator: np.random.Generator) -> Any:
        """Draw a boundary for a state with these sizes. Returns the wrapped sampler, with the prior given that."""
        boundary = int(np.count_nonzero(sizes[: self.max_lag] > 1))
        if generator.random() < 0.5:
            boundary += 1
        if boundary not in self._by_boundary:
            log_sizes = self.log_sizes.copy()
            log_sizes[: max(boundary - 1, 0), 1] -= _RULED_OUT  # nearer lags may not have one class
            log_sizes[boundary : self.max_lag, 2:] -= _RULED_OUT  # older lags may not have more
            self._by_boundary[boundary] = self.sampler.with_size_prior(log_sizes)
        return self._by_boundary[boundary]

    def start(self, chain: int, generator: np.random.Generator) -> Any:
        """A chain's first state, in which the nearest lags have their levels split at random into two classes.

        `partitions[j, level]` is a level's class, and all begin in class 1. The soft sampler has a phase of
        preparation, which works on the partitions themselves. The hard one needs its full state at once.
        """
        partitions = trivial_partitions(self.n_levels)
        for j in range(min(_FIRST_ORDERS[chain % len(_FIRST_ORDERS)], self.max_lag)):
            if self.n_levels[j] == 1:
                break
            partitions[j, 1 : self.n_levels[j] + 1] = generator.permutation(self.n_levels[j]) % 2 + 1
        return partitions if self.preparations > 0 else self.sampler.state_at(partitions)

    def prepare(self, state: Any, remaining: int, generator: np.random.Generator) -> Any:
        """One step of the soft sampler's preparation. `state` is still the partitions, whose row maxima are the
        sizes.
        """
        return self._draw_boundary(state.max(axis=1), generator).prepare(state, remaining, generator)

    def run(
        self,
        state: Any,
        generator: np.random.Generator,
        slots: IntArray,
        classes: ByteArray,
        statistics: FloatArray,
    ) -> Any:
        """Run one sweep for each entry of `slots`, each under a new boundary, and return the new state.

        The wrapped sampler records a sweep in that slot of `classes` and `statistics`, unless the slot is -1.
        """
        for index in range(len(slots)):
            sampler = self._draw_boundary(state.sizes, generator)
            state = sampler.run(state, generator, slots[index : index + 1], classes, statistics)
            state.work[0] += _CALL_WORK
        return state

    def tune(self, inclusion: FloatArray) -> None:
        """Let the wrapped sampler adapt its moves, and forget the copies that were made of it before."""
        self.sampler.tune(inclusion)
        self._by_boundary = {}

    def snapshot(self, state: Any) -> Any:
        return self.sampler.snapshot(state)

    def draws(self, snapshots: list[Any]) -> Any:
        return self.sampler.draws(snapshots)
