"""Context trees with covariates, on Model 1 of the paper, beside mixvlmc and statsmodels."""

import itertools
import tempfile
import warnings
from pathlib import Path

import numpy as np

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows, run_r, warm_seconds
from lagwise.numerics.logit_ranges.likelihood import evaluate_ranges
from simulators.covariate_trees import many_covariates, range_design, true_model

DEPTH = 6


def sample(n):
    x = np.random.default_rng(n).normal(size=n)
    return true_model(1).simulate(n, covariates=x, random_state=n), x


def mixvlmc_seconds(y, x, call, repeats):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        np.savetxt(path, np.column_stack([y, x]), delimiter=",", header="y,x", comments="")
        script = f"""
        data <- read.csv('{path}'); y <- factor(data$y); x <- data['x']
        invisible(suppressWarnings(covlmc(y[1:500], x[1:500, , drop = FALSE])))
        cat(median(replicate({repeats}, system.time(suppressWarnings({call}))[['elapsed']])), '\\n')
        """
        found = run_r("mixvlmc", script)
    return None if found is None else found[0]


def statsmodels_table(y, x):
    """The baseline: the same table of fits, one statsmodels Logit for each context and covariate length."""
    import statsmodels.api as sm

    times = np.arange(DEPTH, len(y))
    design = np.column_stack([np.ones(len(times)), *(x[times - lag] for lag in range(1, DEPTH + 1))])
    for length in range(DEPTH + 1):
        keys = sum(
            (y[times - lag] << (lag - 1) for lag in range(1, length + 1)), np.zeros(len(times), dtype=int)
        )
        for key, lags in itertools.product(np.unique(keys), range(length + 1)):
            inside = keys == key
            if inside.sum() >= max(5, lags + 1):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    try:
                        sm.Logit(y[times][inside], design[inside, : lags + 1]).fit(disp=0)
                    except np.linalg.LinAlgError:
                        continue


def fit_seconds(y, x, method="bayes", **arguments):
    return warm_seconds(lambda: lw.CovariateContextTree(method, **arguments).fit(y, covariates=x))


def measured(n):
    return fit_seconds(*sample(n))


def wide_seconds(selection):
    data = many_covariates(np.random.default_rng(0))
    return warm_seconds(lambda: lw.CovariateContextTree(selection=selection).fit(data))


def rows():
    jobs = (
        (1_000, "tune_covlmc(y, x)", 5, {}),
        (
            100_000,
            f"covlmc(y, x, alpha = 0.001, max_depth = {DEPTH})",
            1,
            {"alpha": 0.001, "min_per_param": 5},
        ),
    )
    for n, call, repeats, settings in jobs:
        y, x = sample(n)
        peer, baseline = (
            mixvlmc_seconds(y, x, call, repeats),
            warm_seconds(lambda y=y, x=x: statsmodels_table(y, x)),
        )
        against = f"mixvlmc `{call.partition('(')[0]}`" + (" (not installed)" if peer is None else "")
        default = fit_seconds(y, x)
        yield Row(f"Covariate tree, bayes, n = {n:,}", default, None, against, peer)
        name = "lrt, alpha 0.001" if settings else "lrt, tuned"
        yield Row(
            f"Covariate tree, {name}, n = {n:,}", fit_seconds(y, x, "lrt", **settings), None, against, peer
        )
        yield Row(
            f"Covariate tree, bayes in blocks, n = {n:,}",
            fit_seconds(y, x, selection="block"),
            None,
            "statsmodels, the same table of fits",
            baseline,
        )
    yield Row("Covariate tree, bayes, n = 1,000,000", *in_fresh_process(measured, 1_000_000))
    seconds, peak = in_fresh_process(wide_seconds, "each")
    job = "Covariate tree, 6 states, 12 covariates, n = 100,000"
    yield Row(job, seconds, peak, "the same in blocks", in_fresh_process(wide_seconds, "block")[0])


def growth():
    for n in (10_000, 100_000, 1_000_000):
        yield Row(f"Covariate tree, n = {n:,}", *in_fresh_process(measured, n))
    y, x = sample(1_000_000)
    design = range_design(np.array([np.roll(x, lag) for lag in range(1, DEPTH + 1)]), y)
    spans, slots = np.array([[0, len(y)]]), np.arange(DEPTH + 1)[None]
    floor = warm_seconds(lambda: evaluate_ranges(design, spans, slots, np.zeros((1, DEPTH + 1, 1))))
    yield Row(
        "Floor: one likelihood with its Hessian, n = 1,000,000",
        floor,
        note="each depth fits every row several times",
    )


if __name__ == "__main__":
    print_rows(itertools.chain(rows(), growth()))
