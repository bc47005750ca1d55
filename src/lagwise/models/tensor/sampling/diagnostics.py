"""Split R-hat, effective sample size and Monte Carlo error, as in Gelman et al., Bayesian Data Analysis."""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray

FEWEST_DRAWS = 4
_BATCHES = 16


class Diagnosis(NamedTuple):
    mean: float
    mcse: float  # the Monte Carlo standard error of the mean
    ess: float
    r_hat: float
    spread: float  # between the highest and lowest mean of half a chain


def effective_size(halves: FloatArray, within: float, pooled: float) -> float:
    """Sums autocorrelations up to the end of Geyer's initial monotone sequence."""
    length = halves.shape[1]
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), padded)
    covariances = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=0))[:length] / length
    correlations = 1 - (within - covariances) / pooled
    correlations[0] = 1
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(halves.size / max(time, 1 / np.log10(halves.size)))


def diagnose(draws: Any) -> Diagnosis:
    """Of one quantity, as (chains, draws). One that never changes has no error, and no R-hat or sample size."""
    length, mean = draws.shape[1] // 2, float(draws.mean())
    if draws.shape[1] < FEWEST_DRAWS:
        return Diagnosis(mean, np.nan, np.nan, np.nan, np.nan)
    halves = np.vstack([draws[:, :length], draws[:, -length:]]).astype(np.float64)
    if np.ptp(halves) <= 1e-9 * abs(mean):
        return Diagnosis(mean, 0.0, np.nan, np.nan, 0.0)
    means, within = halves.mean(axis=1), halves.var(axis=1, ddof=1).mean()
    pooled = within * (length - 1) / length + means.var(ddof=1)
    ess = effective_size(halves, within, pooled)
    r_hat = np.sqrt(pooled / within) if within > 1e-12 * pooled else np.inf
    return Diagnosis(mean, float(np.sqrt(pooled / ess)), ess, float(r_hat), float(np.ptp(means)))


def batch_means_error(draws: FloatArray) -> FloatArray:
    """The Monte Carlo error of the means of many quantities, as (chains, draws, ...), by batch means (S.3).

    Each chain is cut into a few long batches, so chains that disagree raise the error.
    """
    count = min(draws.shape[1], max(2, -(-_BATCHES // len(draws))))
    means = np.concatenate([batch.mean(axis=1) for batch in np.array_split(draws, count, axis=1)])
    return means.std(axis=0, ddof=1) / np.sqrt(len(means))
