"""Multivariate chains: the thesis's fit against GenMarkov, and 20 series of 100,000 rows."""

import time

import numpy as np

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows, run_r, warm_seconds
from simulators.shared_data import SHARED_DATA

MMCX = """
d <- read.csv("{path}")
y <- cbind(d$sp500, d$djia)
fit <- function() invisible(capture.output(mmcx(y, d$spread_1, c(1, 1))))
fit()
cat(median(replicate(7, system.time(fit())[["elapsed"]])), "\\n")
"""


def ring(n_series, n_rows, with_covariate=False):
    """Series of 3 states, each driven by itself and by the one before."""
    rng, names = np.random.default_rng(0), [f"s{one}" for one in range(n_series)]
    weights = 0.6 * np.eye(n_series) + 0.4 * np.roll(np.eye(n_series), -1, axis=1)
    components = {
        (names[target], names[source]): rng.normal(0, 1.5, (3, 2, 2))
        if with_covariate
        else rng.dirichlet([1] * 3, 3)
        for target, source in np.argwhere(weights)
    }
    x = {"x": rng.normal(size=n_rows)} if with_covariate else None
    truth = lw.MultivariateMarkovChain.from_parameters(
        weights, components, states={name: [0, 1, 2] for name in names}, covariates=list(x or ())
    )
    return lw.Sequences(truth.simulate(n_rows, covariates=x, random_state=1), x), truth


def _large_fit(n_series, n_rows, with_covariate, with_summary=False):
    """Seconds for the joint fit and for the two-step fit, and a note on the former."""
    for estimator in ("joint", "two-step"):
        warm = lw.MultivariateMarkovChain(estimator=estimator).fit(ring(2, 300, with_covariate)[0])
        warm.summary()
    data, truth = ring(n_series, n_rows, with_covariate)
    start = time.perf_counter()
    lw.MultivariateMarkovChain(estimator="two-step").fit(data)
    middle = time.perf_counter()
    model = lw.MultivariateMarkovChain().fit(data)
    end, note = time.perf_counter(), ""
    if with_summary:
        found, links = model.drives()["p_value"].to_numpy() < 0.05, truth.weights_.ravel() > 0
        model.summary()
        note = (
            f"errors and tests take {time.perf_counter() - end:.3g} s more, within this peak; at level 5% they find "
            f"{found[links].sum()} of {links.sum()} links and {found[~links].sum()} of {(~links).sum()} absent ones"
        )
    return end - middle, middle - start, note


def rows():
    path = SHARED_DATA / "stockreturns.csv"
    if path.exists():
        data = lw.read(path, state=["sp500", "djia"], known=["spread_1"])
        peer = run_r("GenMarkov", MMCX.format(path=path.as_posix()))
        against = {"against": "GenMarkov mmcx", "against_seconds": peer[0]} if peer else {}
        two_step, joint = lw.MultivariateMarkovChain(estimator="two-step"), lw.MultivariateMarkovChain()
        yield Row(
            "Two-step fit, stockreturns.csv", warm_seconds(lambda: two_step.fit(data), most=200), **against
        )
        seconds = warm_seconds(lambda: two_step.fit(data).weights_se_, most=200)
        yield Row("The same, with standard errors", seconds, **against, note="all that mmcx returns")
        yield Row(
            "Joint fit, stockreturns.csv", warm_seconds(lambda: joint.fit(data)), **against, note="6 starts"
        )
    for with_covariate in (False, True):
        (seconds, floor, note), peak = in_fresh_process(_large_fit, 20, 100_000, with_covariate, True)
        job = "Joint fit, 20 series of 100,000 rows" + ", 1 covariate" * with_covariate
        yield Row(job, seconds, peak, "the two-step fit", floor, note)


def growth():
    for with_covariate in (False, True):
        for n_rows in (2_500, 25_000, 250_000):
            (seconds, floor, _), peak = in_fresh_process(_large_fit, 4, n_rows, with_covariate)
            job = f"Joint fit, 4 series of {n_rows:,} rows" + ", 1 covariate" * with_covariate
            yield Row(job, seconds, peak, "the two-step fit", floor)


if __name__ == "__main__":
    print_rows(rows())
    print()
    print_rows(growth())
