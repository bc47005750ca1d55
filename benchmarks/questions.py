"""`describe`, `change_points`, `compare_groups`, `ChainMixture` and `impute`, beside BCT's sampler and ClickClust."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows, run_r, warm_seconds
from simulators.questions import LAW, panel, series, with_holes
from simulators.shared_data import SHARED_DATA

BCT_SWEEPS, BCT_TIMED_SWEEPS = 10_000, 2_000
CLICKCLUST_SEQUENCES = 8_000


def changing_series(n):
    """Four states, with three changes."""
    rng = np.random.default_rng(0)
    return series(rng.dirichlet(np.full(4, 5.0), size=(4, 4, 4)), n // 4, rng)


def mixed_panel(n):
    """Three groups, of five states and twenty steps."""
    rng = np.random.default_rng(0)
    laws = rng.dirichlet(np.full(5, 2.0), size=(3, 5))
    return np.vstack(
        [panel(law, n * tenths // 10, 20, rng) for law, tenths in zip(laws, (5, 3, 2), strict=True)]
    )


def changes_seconds(n):
    data = lw.Sequences(changing_series(n))
    return warm_seconds(lambda: lw.change_points(data, max_depth=10))


def mixture_seconds(n):
    data = lw.Sequences(mixed_panel(n))
    return warm_seconds(lambda: lw.ChainMixture().fit(data))


def describe_seconds(n_sequences, n_steps):
    """Every table and the summary, of weighted sequences in two groups."""
    rng = np.random.default_rng(0)
    states, groups = panel(LAW, n_sequences, n_steps, rng), rng.integers(2, size=n_sequences)
    data = lw.Sequences(states, weights=rng.uniform(0.5, 2, n_sequences))

    def job():
        found = lw.describe(data, groups)
        return found.shares, found.summary()

    return warm_seconds(job)


def groups_seconds():
    data = lw.read(SHARED_DATA / "regulation.csv", "Action", id="Actor", static=["Achiever"])
    return warm_seconds(lambda: lw.compare_groups(data, "Achiever", n_permutations=1_000))


def occupancy_seconds():
    data = lw.Sequences(mixed_panel(1_000))
    model = lw.MarkovChain(1).fit(data)
    return warm_seconds(lambda: lw.occupancy(model, data, range(1, 25)))


def against_bct():
    y = pd.read_csv(SHARED_DATA / "three_changes.csv")["state"].to_numpy()
    seconds = warm_seconds(lambda: lw.change_points(y, max_depth=5))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "series.txt"
        path.write_text("".join(map(str, y)) + "\n")
        script = f"""
            y <- readLines("{path}"); set.seed(1)
            took <- system.time(capture.output(infer_unknown_changepoints(y, 10, 5, "012", {BCT_TIMED_SWEEPS})))
            cat("\\n", took[["elapsed"]], "\\n")
        """
        peer = run_r("BCT", script)
    job = "`change_points`, `three_changes.csv`, depth 5"
    if peer is None:
        return Row(job, seconds, note="BCT is not installed")
    against = f"BCT `infer_unknown_changepoints`, {BCT_SWEEPS:,} iterations"
    note = f"Its time is scaled up from {BCT_TIMED_SWEEPS:,} iterations"
    return Row(job, seconds, None, against, peer[0] * BCT_SWEEPS / BCT_TIMED_SWEEPS, note)


def against_clickclust():
    states = mixed_panel(CLICKCLUST_SEQUENCES)
    model = lw.ChainMixture(3, lw.MarkovChain(1))
    seconds = warm_seconds(lambda: model.fit(states))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "panel.txt"
        np.savetxt(path, states + 1, fmt="%d")
        script = f"""
            x <- as.matrix(read.table("{path}")); set.seed(1)
            counts <- click.read(lapply(seq_len(nrow(x)), function(i) unname(x[i, ])))
            took <- system.time(fit <- click.EM(X = counts$X, y = counts$y, K = 3))
            cat(took[["elapsed"]], fit$logl, "\\n")
        """
        peer = run_r("ClickClust", script)
    job = f"`ChainMixture`, 3 first-order groups, {CLICKCLUST_SEQUENCES:,} sequences of 20"
    if peer is None:
        return Row(job, seconds, note="ClickClust is not installed")
    note = f"Log-likelihood {model.loglik_:,.1f} against {peer[1]:,.1f}"
    return Row(job, seconds, None, "ClickClust `click.EM`, its defaults", peer[0], note)


def rows():
    yield Row(
        "`describe`, every table, 50,000 sequences of 20", *in_fresh_process(describe_seconds, 50_000, 20)
    )
    yield Row("`change_points`, 50,000 symbols, depth 10", *in_fresh_process(changes_seconds, 50_000))
    job = "`ChainMixture()`, 100,000 sequences of 20, number of groups chosen"
    yield Row(job, *in_fresh_process(mixture_seconds, 100_000))
    yield against_clickclust()
    holed = lw.Sequences(
        with_holes(
            panel(LAW, 10_000, 100, np.random.default_rng(0)), 0.1, np.random.default_rng(1), 3
        ).tolist()
    )
    chain = lw.MarkovChain(2).fit(holed)
    yield Row("`impute`, order 2, 1,000,000 rows, 10% missing", warm_seconds(lambda: lw.impute(chain, holed)))
    yield Row("`occupancy`, a chain of 5 states, 24 steps, 1,000 draws", occupancy_seconds())
    if SHARED_DATA.exists():
        yield Row("`compare_groups`, `regulation.csv`, 1,000 permutations", *in_fresh_process(groups_seconds))
        yield against_bct()


def growth():
    yield Row("`change_points`, 1,000,000 symbols, depth 10", *in_fresh_process(changes_seconds, 1_000_000))


if __name__ == "__main__":
    print_rows(rows())
