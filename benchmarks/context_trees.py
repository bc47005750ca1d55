"""Context trees without covariates, against the package vlmc. Times include coding the labels."""

import importlib.util
from functools import partial

import numpy as np

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows, warm_seconds
from simulators.shared_data import SHARED_DATA

USUAL = 1_000_000


def uniform(n):
    """Four equally likely states: the most contexts that n rows can have."""
    return np.random.default_rng(0).integers(4, size=n, dtype=np.int8)


def second_order(n):
    rng = np.random.default_rng(0)
    laws = {(older, newer): rng.dirichlet(np.ones(4)) for older in range(4) for newer in range(4)}
    return lw.ContextTree.from_parameters(laws).simulate(n, random_state=0)


def near_certain(n):
    """A second-order chain in which one next state has probability 0.98."""
    laws = np.full((16, 4), 0.02 / 3)
    laws[np.arange(16), np.random.default_rng(0).integers(4, size=16)] = 0.98
    return lw.MarkovChain.from_parameters(laws).simulate(n, random_state=0)


def sticky(n):
    """Spells that last 100 steps on average."""
    return np.cumsum(np.random.default_rng(0).random(n) < 0.01) % 4


def repeats(n):
    """A motif of 250 states, over and over, with one state in 500 redrawn."""
    rng = np.random.default_rng(0)
    y = np.resize(rng.integers(4, size=250), n)
    return np.where(rng.random(n) < 0.002, rng.integers(4, size=n), y)


def _fit_seconds(make, n, depth):
    y, model = make(n), lw.ContextTree(max_depth=depth)
    return warm_seconds(partial(model.fit, y), 3, 9)


def _count_seconds(n):
    return warm_seconds(partial(np.bincount, uniform(n)))


def _sized(title, make, n, depth):
    seconds, peak = in_fresh_process(_fit_seconds, make, n, depth)
    job = f"Bayesian tree, {title}, n = {n:,}, depth {depth}"
    return Row(job, seconds, peak, "counting the states (np.bincount)", _count_seconds(n))


def _against_vlmc(title, y, method):
    job = f"{'Bayesian' if method == 'bayes' else 'BIC'} tree, {title}, n = {len(y):,}, depth 10"
    model = lw.ContextTree(method)
    seconds = warm_seconds(partial(model.fit, y))
    if importlib.util.find_spec("vlmc") is None:
        return Row(job, seconds, None, "counting the states (np.bincount)", _count_seconds(len(y)))
    import vlmc

    peer, listed = vlmc.VLMC(4, max_depth=10, method="bct" if method == "bayes" else method), [y.tolist()]
    theirs = warm_seconds(partial(peer.fit, listed))
    same = sorted(model.contexts_) == sorted(map(tuple, peer.get_contexts()))
    return Row(job, seconds, None, "vlmc", theirs, "the same tree" if same else "ANOTHER TREE")


def _wikispeedia():
    data = lw.read(SHARED_DATA / "wikispeedia.csv", state="page", id="id", time="t")
    return [warm_seconds(partial(lw.ContextTree(max_depth=depth).fit, data)) for depth in (10, 1)]


def rows():
    for title, y in (("4 uniform states", uniform(USUAL)), ("4 states of order 2", second_order(USUAL))):
        yield _against_vlmc(title, y.astype(np.int64), "bayes")
    yield _against_vlmc("4 states of order 2", y, "bic")
    yield _against_vlmc("near-certain transitions", near_certain(USUAL), "bayes")
    yield _against_vlmc("long spells", sticky(USUAL), "bayes")
    yield _sized("4 uniform states", uniform, USUAL, 30)
    yield _sized("a repeated motif", repeats, USUAL, 500)
    yield _sized("4 uniform states", uniform, 100 * USUAL, 10)
    if (SHARED_DATA / "wikispeedia.csv").exists():
        (seconds, first_order), peak = in_fresh_process(_wikispeedia)
        yield Row("Bayesian tree, wikispeedia, 4,169 states", seconds, peak, "depth 1", first_order)


def growth():
    for n in (USUAL, 10 * USUAL, 100 * USUAL):
        yield _sized("4 uniform states", uniform, n, 10)


if __name__ == "__main__":
    print_rows(rows())
    print()
    print_rows(growth())
