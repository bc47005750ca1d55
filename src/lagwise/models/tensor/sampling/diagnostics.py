"""Convergence diagnostics for MCMC draws: split R-hat, effective sample size and Monte Carlo error.

They follow Gelman et al., "Bayesian Data Analysis". Each chain is split into halves, so that a chain which is still
drifting disagrees with itself. `Trace` and the Bayes factors call `diagnose`.
"""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray

FEWEST_DRAWS = 4  # of a chain, so that each half has a variance
_BATCHES = 16  # over all chains: few enough that each is long, and enough to estimate their variance


class Diagnosis(NamedTuple):
    """What the draws of one quantity show."""

    mean: float
    mcse: float  # the Monte Carlo standard error of the mean
    ess: float  # the effective sample size
    r_hat: float
    spread: float  # between the highest and the lowest mean of half a chain


def _effective_size(halves: FloatArray, within: float, pooled: float) -> float:
    """The number of draws in `halves` (half chains, draws), divided by their autocorrelation time.

    `within` and `pooled` are the variance within half chains and over all. With c_t the mean autocovariance at lag
    t, the autocorrelation is rho_t = 1 - (within - c_t) / pooled. The time is 2 (P_0 + P_1 + ...) - 1, where P_m =
    rho_2m + rho_(2m+1). Against noise, each P_m is capped by the one before and floored at 0, which is the initial
    monotone sequence of Geyer, "Practical Markov Chain Monte Carlo".
    """
    length = halves.shape[1]
    # The autocovariances are the inverse transform of the power spectrum. Padding to a power of two that is at least
    # twice the length keeps them from wrapping around.
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), padded)
    covariances = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=0))[:length] / length
    correlations = 1 - (within - covariances) / pooled
    correlations[0] = 1
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    shortest_time = 1 / np.log10(halves.size)  # draws that alternate could give a time of 0
    return float(halves.size / max(time, shortest_time))


def diagnose(draws: Any) -> Diagnosis:
    """Diagnose one quantity from its (chains, draws). One that never changes has no error, R-hat or sample size."""
    length, mean = draws.shape[1] // 2, float(draws.mean())
    if draws.shape[1] < FEWEST_DRAWS:
        return Diagnosis(mean, np.nan, np.nan, np.nan, np.nan)
    halves = np.vstack([draws[:, :length], draws[:, -length:]]).astype(np.float64)
    if np.ptp(halves) <= 1e-9 * abs(mean):  # constant, but for rounding
        return Diagnosis(mean, 0.0, np.nan, np.nan, 0.0)
    means, within = halves.mean(axis=1), halves.var(axis=1, ddof=1).mean()
    pooled = within * (length - 1) / length + means.var(ddof=1)
    ess = _effective_size(halves, within, pooled)
    # Half chains that are each constant, but differ from one another, have an infinite R-hat.
    r_hat = np.sqrt(pooled / within) if within > 1e-12 * pooled else np.inf
    return Diagnosis(mean, float(np.sqrt(pooled / ess)), ess, float(r_hat), float(np.ptp(means)))


def batch_means_error(draws: FloatArray) -> FloatArray:
    """The Monte Carlo errors of the means of many quantities, from their (chains, draws, ...).

    Each chain is cut into a few long batches, whose means are taken as independent. So chains that disagree
    raise the error.
    """
    per_chain = min(draws.shape[1], max(2, int(np.ceil(_BATCHES / len(draws)))))
    means = np.concatenate([batch.mean(axis=1) for batch in np.array_split(draws, per_chain, axis=1)])
    return means.std(axis=0, ddof=1) / np.sqrt(len(means))
