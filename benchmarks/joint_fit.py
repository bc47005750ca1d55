"""The joint multivariate fit with a covariate, beside its floor. `multivariate` also times its tests."""

import time

import numpy as np

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows
from benchmarks.multivariate import ring


def _fits(n_series, n_rows):
    (small, _), (data, truth), seconds = ring(2, 300, True), ring(n_series, n_rows, True), []
    for estimator in ("two-step", "joint"):
        model = lw.MultivariateMarkovChain(estimator=estimator).fit(small)
        start = time.perf_counter()
        model.fit(data)
        seconds.append(time.perf_counter() - start)
    error = np.abs(model.weights_ - truth.weights_)[truth.weights_ > 0].mean()
    return (
        *seconds,
        f"log-likelihood {model.loglik_:,.0f}; the true links' weights are off by {error:.3f} on average",
    )


def rows():
    (floor, seconds, note), peak = in_fresh_process(_fits, 20, 100_000)
    yield Row(
        "Joint fit, 20 series of 100,000 rows, 1 covariate", seconds, peak, "the two-step fit", floor, note
    )


if __name__ == "__main__":
    print_rows(rows())
