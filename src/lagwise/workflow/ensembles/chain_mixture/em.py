"""EM for a mixture of chains (Helske and Helske, "Mixture Hidden Markov Models for Sequence Data").

The M step estimates each group's chain from the windows that its members hold, and improves the logit of
membership. The E step finds each sequence's probability of each group. `selection` runs it from many starts.

A *window* is a past together with the state that followed it, and `WindowCounts` holds each sequence's count of each.
The `design` is (sequences, 1 + static features), and `memberships` are (groups, sequences) probabilities.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.workflow.ensembles.chain_mixture import membership
from lagwise.workflow.ensembles.chain_mixture.counts import WindowCounts

_STRIDE_GROWTH = 1.5  # these two change the speed of EM, and not where it stops
_LONGEST_STRIDE = 30.0
_FEWEST_STEPS = 10  # before a run is given up, as the gains of the first steps predict little


class MixtureSolution(NamedTuple):
    """The parameters after a step of EM, with the memberships and the fit that they give."""

    log_probabilities: FloatArray  # (groups, windows)
    coefficients: FloatArray  # (groups, 1 + features)
    joint: FloatArray  # (groups, sequences): the log-probability of the group and the sequence
    memberships: FloatArray  # (groups, sequences)
    loglik: float
    n_params: float
    bic: float
    converged: bool = False

    @property
    def n_groups(self) -> int:
        return len(self.log_probabilities)

    @property
    def objective(self) -> float:
        """What each step raises: the log-likelihood, less BIC's penalty and the ridge."""
        return -self.bic / 2 - membership.penalty(self.coefficients)

    def in_order(self, order: IntArray) -> "MixtureSolution":
        """Return the same solution with its groups renumbered."""
        by_group = ("log_probabilities", "coefficients", "joint", "memberships")
        return self._replace(**{name: getattr(self, name)[order] for name in by_group})


def step(
    windows: WindowCounts,
    design: FloatArray,
    memberships: FloatArray,
    coefficients: FloatArray | None = None,
    padding: FloatArray | float = 0.0,
) -> MixtureSolution:
    """Take an M step from `memberships`, with `padding` added to each group's counts, and then an E step."""
    masses = memberships * windows.weights  # how much of each sequence each group gets
    # The (groups, windows) expected counts give each window's log-probability of its state after its past.
    logs, n_params = windows.estimate(masses @ windows.counts + padding)
    coefficients = membership.improved(coefficients, design, masses)
    # log P(group, sequence) = sum over windows of count * log probability, plus log P(group | covariates).
    joint = np.ascontiguousarray(logs @ windows.counts.T) + membership.log_priors(coefficients, design)
    memberships, by_sequence = membership.normalised(joint)
    loglik = float(windows.weights @ by_sequence)
    n_params += (len(masses) - 1) * design.shape[1]  # those of the logit, in which one group is the reference
    # BIC is ln(rows) * parameters - 2 loglik, and the penalty per parameter is ln(rows) / 2.
    bic = 2 * (windows.penalty_per_parameter * n_params - loglik)
    return MixtureSolution(logs, coefficients, joint, memberships, loglik, n_params, bic)


def run_em(
    windows: WindowCounts,
    design: FloatArray,
    memberships: FloatArray,
    *,
    max_steps: int,
    tolerance: float,
    coefficients: FloatArray | None = None,
    padding: FloatArray | float = 0.0,
    to_beat: float = np.inf,
) -> MixtureSolution:
    """Step until the gain is under `tolerance`, or too slow to bring BIC under `to_beat`.

    While it helps, each step overshoots the last by a growing stride (Salakhutdinov and Roweis, "Adaptive
    overrelaxed bound optimization methods"). A step that gains too little is retried without overshooting.
    The overshoot is in the logits of the memberships. `coefficients` and `padding` are as in `step`.
    """
    current = step(windows, design, memberships, coefficients, padding)
    memberships, stride, logits = current.memberships, 1.0, current.joint
    for taken in range(max_steps):
        trial = step(windows, design, memberships, current.coefficients, padding)
        gain = trial.objective - current.objective
        if gain > 0:
            current = trial
        if gain < tolerance:
            if stride == 1:
                return current._replace(converged=True)
            memberships, stride, logits = current.memberships, 1.0, current.joint
            continue
        # Give up if BIC would stay above `to_beat` even were every remaining step to gain as much as this one.
        if taken >= _FEWEST_STEPS and current.bic - 2 * gain * (max_steps - taken) > to_beat:
            break
        stride = min(stride * _STRIDE_GROWTH, _LONGEST_STRIDE)
        logits = logits + stride * (current.joint - logits)
        memberships = membership.normalised(logits)[0]
    return current
