"""Full chains, sparse chains and classifiers on lags. `python -m benchmarks.baselines accuracy` gives errors."""

import sys
import time

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows, warm_seconds
from simulators.shared_data import SHARED_DATA

# Sarkar and Dunson's Table 1 at T = 500: states, true lags, and their logit, sparse chain and forest.
PAPER_CASES = {
    "A": (4, [1, 2, 3], 19.99, 6.95, 10.70),
    "D": (3, [1, 2, 4], 21.38, 7.26, 11.03),
    "E": (4, [1, 3, 5], 20.74, 14.89, 13.31),
    "G": (3, [1, 4, 8], 23.41, 24.04, 14.41),
    "H": (2, [1, 4, 8], 16.69, 11.07, 9.99),
}


def series(n, n_states=4):
    """Many runs of a second-order chain, joined."""
    laws = np.random.default_rng(0).dirichlet(np.ones(n_states), (n_states, n_states)).cumsum(axis=2)
    rng, paths = np.random.default_rng(1), np.zeros((1000, n // 1000), dtype=np.int8)
    for t in range(2, 1000):
        paths[t] = (laws[paths[t - 2], paths[t - 1], :-1] < rng.random((paths.shape[1], 1))).sum(axis=1)
    return paths.T.ravel()


def lagged(y, order):
    return pd.DataFrame({lag: y[order - lag : len(y) - lag] for lag in range(order + 1)})


def indicators(y, order):
    return pd.get_dummies(lagged(y, order).drop(columns=0).astype("category")).to_numpy(dtype=float)


def wikispeedia():
    frame = pd.read_csv(SHARED_DATA / "wikispeedia.csv")
    data = lw.Sequences.from_frame(frame, "page", id="id", time="t")

    def count():
        paths = frame.groupby("id")["page"]
        return frame.groupby([paths.shift(2), paths.shift(1), "page"]).size()

    return warm_seconds(lambda: lw.MarkovChain(2).fit(data)), warm_seconds(count)


def rows():
    y = series(1_000_000)
    yield Row(
        "MarkovChain, order 5, 4 states, n = 1,000,000",
        warm_seconds(lambda: lw.MarkovChain(5).fit(y)),
        against="pandas value_counts, counts only",
        against_seconds=warm_seconds(lambda: lagged(y, 5).value_counts()),
    )
    yield Row(
        "MarkovChain, order chosen from 0 to 8, same data",
        warm_seconds(lambda: lw.MarkovChain(max_order=8).fit(y)),
        against="pandas value_counts at each order",
        against_seconds=warm_seconds(lambda: [lagged(y, order).value_counts() for order in range(9)]),
    )
    long = series(10_000_000)
    yield Row(
        "MarkovChain, order chosen from 0 to 9, n = 10,000,000",
        warm_seconds(lambda: lw.MarkovChain().fit(long)),
        against="one count of the states",
        against_seconds=warm_seconds(lambda: np.bincount(long), budget=0.2),
        note="ours also tests every order, with robust errors",
    )
    if (SHARED_DATA / "wikispeedia.csv").exists():
        (seconds, counting), peak = in_fresh_process(wikispeedia)
        yield Row(
            "MarkovChain, order 2, 4,169 states", seconds, peak, "pandas groupby, counts only", counting
        )
    yield Row(
        "SparseMarkovChain, order 5, 4 states, n = 1,000,000",
        warm_seconds(lambda: lw.SparseMarkovChain(5).fit(y)),
        against="MarkovChain, which does not cluster",
        against_seconds=warm_seconds(lambda: lw.MarkovChain(5).fit(y)),
    )
    for n, n_states in ((200_000, 4), (5_000, 17)):
        short = series(n, n_states)
        yield Row(
            f"LagClassifier, 4 lags, {n_states} states, n = {n:,}",
            warm_seconds(lambda y=short: lw.LagClassifier(4).fit(y)),
            against="LogisticRegression at one penalty",
            against_seconds=warm_seconds(lambda y=short: LogisticRegression().fit(indicators(y, 4), y[4:])),
            note="ours also tunes a prior per lag and finds the unpenalised maximum",
        )
    short = series(20_000)
    forest, matrix = lw.LagClassifier(4, "forest", n_jobs=1).fit(short), indicators(short, 4)
    yield Row(
        "Predict with a forest of 100 trees, n = 20,000",
        warm_seconds(lambda: forest.predict_proba(short)),
        against="the same forest in scikit-learn",
        against_seconds=warm_seconds(lambda: forest.classifier_.predict_proba(matrix)),
    )


def fit_and_floor(model, n):
    y = series(n)
    model.fit(y[:1000])
    start = time.perf_counter()
    model.fit(y)
    return time.perf_counter() - start, warm_seconds(lambda: np.bincount(y), budget=0.1)


def growth():
    for model in (lw.MarkovChain(), lw.SparseMarkovChain(), lw.LagClassifier(5)):
        for n in (100_000, 1_000_000, 10_000_000):
            (seconds, floor), peak = in_fresh_process(fit_and_floor, model, n)
            yield Row(f"{model}, 4 states, n = {n:,}", seconds, peak, "one count of the states", floor)


def paper_chain(n_states, lags, rng):
    """Their section 4: laws by stick-breaking, with the shares u^2 / (u^2 + (1 - u)^2)."""
    u = rng.random((n_states ** len(lags), n_states))
    shares = u**2 / (u**2 + (1 - u) ** 2)
    shares[:, -1] = 1
    shares[:, 1:] *= np.cumprod(1 - shares[:, :-1], axis=1)
    return lw.MarkovChain.from_parameters(shares, lags=lags)


def paper_errors(n_states, lags, seed):
    rng, states = np.random.default_rng(seed), list(range(n_states))
    truth = paper_chain(n_states, lags, rng)
    y = truth.simulate(1200, random_state=rng)[200:]
    reach = lags[-1] + 2
    for model in (
        lw.LagClassifier(reach),
        lw.SparseMarkovChain(lags[-1]),
        lw.LagClassifier(reach, "forest", n_jobs=1),
    ):
        model.fit(lw.Sequences(y[:500], states=states))
        yield 100 * np.abs(model.predict_proba(y) - truth.predict_proba(y))[500:].mean()


def held_out_losses():
    pewee, gene, weather, markets = (
        pd.read_csv(SHARED_DATA / f"{name}.csv") for name in ("pewee", "bnrf1_eb", "canberra", "hang_seng")
    )
    weather = weather[:1200]
    cases = {
        "Wood pewee song": (pewee["phrase"], None),
        "BNRF1 gene": (gene.iloc[:, -1], None),
        "Canberra rain": (weather["RainToday"].fillna("No"), weather[["Humidity3pm", "Pressure3pm"]].ffill()),
        "Hang Seng": (markets["hsi_up"], markets[["nyse", "nasdaq", "nikkei"]]),
    }
    for name, (y, x) in cases.items():
        cut = len(y) * 3 // 4
        models = [lw.MarkovChain(1), lw.MarkovChain(), lw.SparseMarkovChain(), lw.LagClassifier()]
        models.append(lw.LagClassifier(classifier="forest"))
        fits = (model.fit(y[:cut], covariates=None if x is None else x[:cut]) for model in models)
        yield name, [-model.score_samples(y, covariates=x)[cut:].mean() for model in fits]


def accuracy(runs=20):
    print("| Case | Logit | Paper | Sparse chain | Paper | Forest | Paper |\n|---|--:|--:|--:|--:|--:|--:|")
    for case, (n_states, lags, *printed) in PAPER_CASES.items():
        errors = np.array([list(paper_errors(n_states, lags, seed)) for seed in range(runs)])
        cells = zip(errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(runs), printed, strict=True)
        print(f"| {case} |", *(f"{mean:.1f} ({error:.1f}) | {paper:.2f} |" for mean, error, paper in cells))
    if SHARED_DATA.exists():
        print("\n| Data | Order 1 | Chain | Sparse chain | Logit | Forest |\n|---|--:|--:|--:|--:|--:|")
        for name, losses in held_out_losses():
            print(f"| {name} |", *(f"{loss:.4f} |" for loss in losses))


if __name__ == "__main__":
    if sys.argv[1:] == ["accuracy"]:
        accuracy()
    else:
        print_rows(rows())
        print()
        print_rows(growth())
