"""EM for a mixture of chains (Helske and Helske, "Mixture Hidden Markov Models for Sequence Data")."""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.workflow.ensembles.chain_mixture import membership
from lagwise.workflow.ensembles.chain_mixture.tallies import Tallies

_STRIDE_GROWTH = 1.5
_LONGEST_STRIDE = 30.0
_FEWEST_STEPS = 10


class Solution(NamedTuple):
    log_laws: FloatArray  # (groups, windows)
    coefficients: FloatArray  # (groups, 1 + features)
    joint: FloatArray  # (groups, sequences): the log-probability of the group and the sequence
    memberships: FloatArray  # (groups, sequences)
    loglik: float
    n_params: float
    bic: float
    converged: bool = False

    @property
    def n_groups(self) -> int:
        return len(self.log_laws)

    @property
    def height(self) -> float:
        """What each step raises."""
        return -self.bic / 2 - membership.penalty(self.coefficients)


def step(
    tallies: Tallies, design: FloatArray, memberships: FloatArray, coefficients: FloatArray | None = None,
    padding: FloatArray | float = 0.0,
) -> Solution:  # fmt: skip
    """Estimate from `memberships`, with `padding` added to each group's counts; then find them again."""
    masses = memberships * tallies.weights
    log_laws, n_params = tallies.estimate(masses @ tallies.counts + padding)
    if coefficients is None:
        coefficients = np.zeros((len(masses), len(design)))
        coefficients[:, :1] = membership.improved(coefficients, design[:1], masses)
    coefficients = membership.improved(coefficients, design, masses)
    joint = np.ascontiguousarray(log_laws @ tallies.counts.T) + membership.log_priors(coefficients, design)
    memberships, logs = membership.normalised(joint)
    loglik, n_params = float(tallies.weights @ logs), n_params + (len(masses) - 1) * len(design)
    return Solution(
        log_laws, coefficients, joint, memberships, loglik, n_params, 2 * (tallies.price * n_params - loglik)
    )


def climb(
    tallies: Tallies, design: FloatArray, memberships: FloatArray, *, most_steps: int, tolerance: float,
    padding: FloatArray | float = 0.0, to_beat: float = np.inf,
) -> Solution:  # fmt: skip
    """Step until the gain is under `tolerance`, or too slow to bring BIC under `to_beat`.

    While it helps, each step overshoots the last by a growing stride (Salakhutdinov and Roweis).
    """
    current = step(tallies, design, memberships, None, padding)
    memberships, stride, logits = current.memberships, 1.0, current.joint
    for taken in range(most_steps):
        trial = step(tallies, design, memberships, current.coefficients, padding)
        gain = trial.height - current.height
        if stride == 1 and gain < tolerance:
            return (trial if gain > 0 else current)._replace(converged=True)
        if gain < tolerance:
            current = trial if gain > 0 else current
            memberships, stride, logits = current.memberships, 1.0, current.joint
            continue
        current, stride = trial, min(stride * _STRIDE_GROWTH, _LONGEST_STRIDE)
        if taken >= _FEWEST_STEPS and current.bic - 2 * gain * (most_steps - taken) > to_beat:
            break
        logits = logits + stride * (current.joint - logits)
        memberships = membership.normalised(logits)[0]
    return current
