"""One thread against two, on a large fit of each family.

The two settings take turns, so that a change in the machine's load falls on both.
"""

import hashlib
import statistics
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import lagwise as lw
from benchmarks import baselines, context_trees, covariate_trees, mtd, multivariate, tensor, workflow
from benchmarks.harness import Row, print_rows

TURNS = 5


def in_turns(job, run):
    """Median times of `run(n_jobs)`, after one turn that is not timed."""
    times = {1: [], 2: []}
    for _ in range(TURNS + 1):
        for n_jobs, seconds in times.items():
            start = time.perf_counter()
            run(n_jobs)
            seconds.append(time.perf_counter() - start)
    one, two = (statistics.median(seconds[1:]) for seconds in times.values())
    return Row(f"Two threads: {job}", two, None, "one thread", one)


def fitted(job, model, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lw.ConvergenceWarning)
        return in_turns(job, lambda n_jobs: model.set_params(n_jobs=n_jobs).fit(data))


def hash_twice(n_jobs):
    """Work that shares nothing shows what a second core gives on this machine."""
    with ThreadPoolExecutor(n_jobs) as pool:
        list(pool.map(lambda salt: hashlib.pbkdf2_hmac("sha256", b"", salt, 1_000_000), (b"a", b"b")))


def growth():
    yield in_turns("two independent hashes, for comparison", hash_twice)
    data = lw.Sequences(*covariate_trees.sample(1_000_000))
    yield fitted("covariate tree, n = 1,000,000", lw.CovariateContextTree(), data)
    for n, depth in ((100_000_000, 10), (20_000_000, 30), (10_000_000, 100)):
        job = f"Bayesian tree, n = {n:,}, depth {depth}"
        yield fitted(job, lw.ContextTree(max_depth=depth), context_trees.uniform(n))
    model = lw.SparseMTD(125_000, method="fs", n_lags=5)
    yield fitted("FS, n = 500,000, d = 125,000", model, mtd.binary_series(500_000))
    data = multivariate.ring(10, 100_000)[0]
    yield fitted("joint fit, 10 series of 100,000 rows", lw.MultivariateMarkovChain(), data)
    model = lw.TensorMarkovChain(clustering="soft", iterations=10_000, random_state=0)
    yield fitted("soft tensor, 4 chains of 10,000 sweeps", model, tensor.case_g(500))
    yield fitted("forest, n = 200,000", lw.LagClassifier(4, "forest"), baselines.series(200_000))
    data = workflow.sample(200_000)
    yield in_turns("`compare`, n = 200,000", lambda n_jobs: lw.compare(data, n_jobs=n_jobs))


def rows():
    """Everything here is large, so it runs with --growth only."""
    return ()


if __name__ == "__main__":
    print_rows(growth())
