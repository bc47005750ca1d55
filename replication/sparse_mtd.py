"""Tables 1 and 2 of Ost and Takahashi, "Sparse Markov Models for High-dimensional Inference", and "auto".

Each cell is the measured value, with the printed one in brackets.
"""

import argparse

import numpy as np
import pandas as pd

import lagwise as lw
from lagwise.data.coding.coded import Coded
from lagwise.errors import ConvergenceWarning, silenced
from lagwise.models.sparse_mtd import selection
from simulators.shared_data import SHARED_DATA

SIZES_1 = (100, 500, 1_000, 5_000, 10_000, 50_000, 100_000, 500_000)
# (i, j, d) to the l of FSC, and the printed shares of runs with exactly the true lags.
TABLE_1 = {
    (1, 8, 8): (3, {
        "FSC": (0.05, 0.08, 0.13, 0.53, 0.81, 0.86, 0.93, 1),
        "CTF": (0, 0, 0.04, 0.67, 0.99, 1, 1, 1),
        "FS(2)": (0.07, 0.3, 0.47, 0.98, 1, 1, 1, 1),
        "BSS(2)": (0.05, 0.14, 0.23, 0.41, 0.79, 0.78, 0.84, 0.87),
    }),
    (1, 15, 15): (5, {
        "FSC": (0.03, 0.36, 0.51, 0.82, 0.97, 1, 1, 1),
        "CTF": (0, 0, 0.01, 0.62, 0.99, 1, 1, 1),
        "FS(2)": (0.02, 0.2, 0.66, 0.92, 1, 1, 1, 1),
        "BSS(2)": (0.04, 0.18, 0.17, 0.28, 0.31, 0.38, 0.8, 0.93),
    }),
    (1, "n/5", "n/4"): (5, {
        "FSC": (0, 0, 0.04, 0.19, 0.46, 1, 1, 1),
        "FS(2)": (0.01, 0.11, 0.27, 0.89, 0.96, 1, 1, 1),
    }),
}  # fmt: skip

SIZES_2 = (256, 512, 1_024, 2_048, 4_096, 8_192)
# The printed standard deviations of the estimate of p(0 | a past of zeros). FSC has l = 5.
TABLE_2 = {
    (1, 5, 5): {
        "FS(2)": (0.0774, 0.0682, 0.0506, 0.0286, 0.0174, 0.0133),
        "FSC": (0.0745, 0.0835, 0.0602, 0.0426, 0.0222, 0.0129),
        "PCP": (0.0965, 0.0786, 0.0577, 0.0432, 0.0242, 0.0131),
        "Naive": (0.1518, 0.0933, 0.0624, 0.0455, 0.0340, 0.0252),
    },
    (1, 5, 10): {"FSC": (0.0836, 0.0842, 0.0659, 0.0425, 0.0228, 0.0141)},
    (1, 10, 15): {"FSC": (0.0864, 0.0781, 0.0641, 0.0438, 0.0249, 0.0151)},
    (1, 15, 15): {"FSC": (0.0833, 0.0834, 0.0747, 0.0488, 0.0222, 0.0167)},
    (11, 100, 120): {"FSC": (None, None, 0.0838, 0.0647, 0.0312, 0.0169)},
    (1, 10, "n/8"): {"FSC": (0.0563, 0.0543, 0.0780, 0.0698, 0.0504, 0.0105)},
}
CONSTANTS = (0.01, 0.02, 0.03, 0.05, 0.08, 0.12)


def experiment_1(i, j):
    matrices = [[[0.3, 0.7], [0.6, 0.4]], [[0.5, 0.5], [0.9, 0.1]]]
    return lw.MTD.from_parameters([0, 1], [i, j], [0.2, 0.4], matrices, independent=[0.5, 0.5])


def experiment_2(i, j):
    """Lag i favours repeating its state, and lag j favours changing it."""
    matrices = [[[0.7, 0.3], [0.3, 0.7]], [[0.3, 0.7], [0.7, 0.3]]]
    return lw.MTD.from_parameters([0, 1], [i, j], [0.4, 0.4], matrices, independent=[0.5, 0.5])


def resolved(design, n):
    return [n // int(value[2:]) if isinstance(value, str) else value for value in design]


def samples(experiment, design, n, runs, seed):
    """Stretches of one stationary chain."""
    i, j, d = resolved(design, n)
    model, generator = experiment(i, j), np.random.default_rng([seed, n, j, d])
    return model.simulate(n * runs, random_state=generator).astype(np.int8).reshape(runs, n)


def tensor_chain(depth):
    """One chain of the paper's 1,000 sweeps. Its lags are those more probable than not."""
    return lw.TensorMarkovChain(depth, iterations=1000, chains=1, random_state=0, n_jobs=1)


def select(method, y, d, n_lags, constant):
    """The lags that a method picks, with alpha = constant * ln n."""
    if method == "Naive":
        return list(range(1, d + 1))
    if method == "BSS(2)":
        return sorted((np.argsort(-lw.MTD(d, initial="condition").fit(y).weights_)[:2] + 1).tolist())
    if method == "CTF":
        return tensor_chain(d).fit(y).lags_
    paper = {"initial": "condition", "alpha": constant and constant * np.log(len(y))}
    arguments = {
        "auto": {},
        "FS(2)": {"method": "fs", "n_lags": 2, **paper},
        "FSC": {"method": "fsc", "n_lags": n_lags, **paper},
        "PCP": {"method": "pcp", **paper},
    }
    # The estimator's own selection, without the fit that would follow it.
    data = Coded(y.astype(np.int32)[None], (2,), np.array([0, len(y)]), None, np.empty((0, len(y))))
    settings = lw.SparseMTD(d, **arguments[method])._options()
    return selection.select(data, np.arange(1, d + 1), d, settings)[1]


def share_exact(method, ys, design, n_lags, constant):
    i, j, d = resolved(design, len(ys[0]))
    return np.mean([select(method, y, d, n_lags, constant) == [i, j] for y in ys])


def tuned_constant(method, experiment, design, n_lags, options):
    """As in the paper: the constant that finds the true lags most often at n = 100, or as near as d allows.

    Of equally good constants, the largest is taken.
    """
    if method not in ("FSC", "PCP"):
        return None
    n = max(100, 4 * resolved(design, 100)[2])
    ys = samples(experiment, design, n, options.runs, options.seed + 1)
    return max(CONSTANTS[::-1], key=lambda constant: share_exact(method, ys, design, n_lags, constant))


def zeros_after_zeros(y, lags, d):
    """Equation 7 at the past of zeros."""
    rows = np.arange(d, len(y))
    for lag in lags:
        rows = rows[y[rows - lag] == 0]
    return np.mean(y[rows] == 0) if len(rows) else 0.5


def print_header(title, names):
    print(f"\n### {title}\n\n| " + " | ".join(names) + " |\n|" + "---|" * len(names))


def print_line(design, method, constant, measured, printed, digits):
    printed = [*printed, *[None] * len(measured)]
    cells = [
        "-" if value is None else f"{value:.{digits}f}" + ("" if old is None else f" ({old:.{digits}f})")
        for value, old in zip(measured, printed, strict=False)
    ]
    name = method if constant is None else f"{method}, C = {constant}"
    print(f"| {', '.join(map(str, design))} | {name} | " + " | ".join(cells) + " |", flush=True)


def table_1(options):
    sizes = [n for n in SIZES_1 if n <= options.largest]
    print_header(
        "Table 1: share of runs with exactly the true lags", ["i, j, d", "Method", *map("{:,}".format, sizes)]
    )
    for design, (n_lags, lines) in TABLE_1.items():
        data = [samples(experiment_1, design, n, options.runs, options.seed) for n in sizes]
        for method, printed in (lines | {"auto": ()}).items():
            if options.method not in (None, method):
                continue
            constant = tuned_constant(method, experiment_1, design, n_lags, options)
            measured = [share_exact(method, ys, design, n_lags, constant) for ys in data]
            print_line(design, method, constant, measured, printed, 2)
            if method == "FSC":
                measured = [share_exact(method, ys, design, n_lags, None) for ys in data]
                print_line(design, "FSC, default alpha", None, measured, (), 2)


def table_2(options):
    names = ["i, j, d", "Method", *map("{:,}".format, SIZES_2)]
    print_header("Table 2: standard deviation of the estimate of p(0 | zeros)", names)
    for design, lines in TABLE_2.items():
        for method, printed in lines.items():
            constant, measured = tuned_constant(method, experiment_2, design, 5, options), []
            for n, old in zip(SIZES_2, printed, strict=True):
                d = resolved(design, n)[2]
                ys = samples(experiment_2, design, n, options.runs if old else 0, options.seed)
                estimates = [zeros_after_zeros(y, select(method, y, d, 5, constant), d) for y in ys]
                measured.append(np.std(estimates, ddof=1) if estimates else None)
            print_line(design, method, constant, measured, printed, 4)


def auto(options):
    runs, sizes = 3 * options.runs, (5_000, 10_000)
    print_header(f"auto on Experiment 1 (1, 8, 8), {runs} runs", ["n", "Exactly the true lags"])
    for n in sizes:
        ys = samples(experiment_1, (1, 8, 8), n, runs, options.seed + 2)
        print(f"| {n:,} | {share_exact('auto', ys, (1, 8, 8), None, None):.3f} |", flush=True)
    sizes, generator = (200, 1_000, 5_000), np.random.default_rng(options.seed)
    title = (
        f"auto on independent noise, max_lag=500: share of {runs} runs with no lag, half with uneven states"
    )
    print_header(title, ["States", *map("n = {:,}".format, sizes)])
    for m in (2, 3, 4, 5):
        laws = [generator.dirichlet(np.ones(m)) if run % 2 else None for run in range(runs)]
        shares = [
            np.mean([not lw.SparseMTD(500).fit(generator.choice(m, n, p=law)).lags_ for law in laws])
            for n in sizes
        ]
        print(f"| {m} | " + " | ".join(f"{share:.3f}" for share in shares) + " |", flush=True)


def canberra(options):
    """Section 4.3: the first 1,000 days of rain, in which a missing day counts as dry."""
    if not (SHARED_DATA / "canberra.csv").exists():
        return
    rain = (pd.read_csv(SHARED_DATA / "canberra.csv")["RainToday"][:1000] == "Yes").to_numpy(int)
    print_header("Canberra", ["Method", "Lags", "Read backwards", "Paper"])
    lines = [
        (f"FS(3), d = {d}", lw.SparseMTD(d, method="fs", n_lags=3), "1, 62, 330") for d in (365, 400, 450)
    ]
    lines += [
        ("BIC tree, depth 400", lw.ContextTree("bic", max_depth=400, initial="condition"), "1"),
        ("CTF, d = 400", tensor_chain(400), "1"),
        ("auto, d = 400", lw.SparseMTD(400), "-"),
    ]
    for name, model, printed in lines:
        found = [", ".join(map(str, model.fit(y).lags_)) or "none" for y in (rain, rain[::-1])]
        print(f"| {name} | {' | '.join(found)} | {printed} |", flush=True)


def main():
    studies = {"1": table_1, "2": table_2, "auto": auto, "canberra": canberra}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=studies, help="one table; by default all")
    parser.add_argument("--method", help="one method of Table 1, such as CTF")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--largest", type=int, default=10_000, help="n in Table 1; the paper goes to 500000")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name, study in studies.items():
        if options.only in (None, name):
            with silenced(ConvergenceWarning):  # the paper stops its sampler at 1,000 sweeps
                study(options)


if __name__ == "__main__":
    main()
