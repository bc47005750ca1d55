"""Tables 1 and 2 of Sarkar and Dunson, with the rivals that lagwise has.

    python -m replication.tensor_tables [--sets 30] [--sweeps 500] [MODEL ...]

As in the paper, MTD and the sparse chain are told the true order, and the others get two lags more. To keep the
study short, the tensor models run four chains of `--sweeps` sweeps; 0 means their default.
"""

import argparse
import warnings

import numpy as np
from sklearn.ensemble import RandomForestClassifier

import lagwise as lw
from simulators.tensor_cases import CASES, draw_chain

SIZES = (200, 500)
N_TEST = 500
# The paper's column CTF, by case and then size.
PAPER = {
    "Mean L1 error x 100 (Table 1)": [
        12.67, 7.66, 11.12, 5.56, 13.81, 7.79, 11.09, 6.12, 15.30, 8.24, 11.58, 6.38, 12.00, 6.60, 7.17, 3.62,
    ],
    "Classification error x 100 (Table 2)": [
        35.37, 30.05, 26.75, 21.99, 37.05, 28.95, 25.19, 22.07, 38.35, 29.90, 25.59, 22.25, 26.86, 22.90, 14.55, 13.78,
    ],
}  # fmt: skip


def models(order, sweeps, seed):
    tensor = {"iterations": sweeps or "auto", "random_state": seed, "n_jobs": 1}
    return {
        "logit": lw.LagClassifier(order + 2),
        "tree": lw.ContextTree(max_depth=order + 2),
        "chain": lw.MarkovChain("bic", max_order=order + 2),
        "sparse-chain": lw.SparseMarkovChain(order),
        "forest": lw.LagClassifier(order + 2, RandomForestClassifier(50, random_state=seed)),
        "mtd": lw.MTD(order, n_starts=1),
        "soft": lw.TensorMarkovChain(order + 2, clustering="soft", **tensor),
        "hard": lw.TensorMarkovChain(order + 2, clustering="hard", **tensor),
    }


def errors(case, size, seed, names, sweeps):
    """(tables, models)."""
    n_states, lags = CASES[case]
    y, truth = draw_chain(n_states, lags, size + N_TEST, [ord(case), size, seed])
    training, candidates = lw.Sequences(y[:size], states=range(n_states)), models(max(lags), sweeps, seed)
    laws = np.array([candidates[name].fit(training).predict_proba(y)[size:] for name in names])
    return np.abs(laws - truth[size:]).mean(axis=(1, 2)), (laws.argmax(axis=2) != y[size:]).mean(axis=1)


def print_table(title, names, results, paper):
    """`results` is (settings, data sets, models)."""

    def line(*cells):
        print("| " + " | ".join(cell if isinstance(cell, str) else f"{cell:.2f}" for cell in cells) + " |")

    print(f"\n{title}\n")
    line("Case", "T", *names, "paper")
    line(*["---"] * (len(names) + 3))
    settings = [(case, str(size)) for case in CASES for size in SIZES]
    for setting, means, printed in zip(settings, results.mean(axis=1), paper, strict=True):
        line(*setting, *means, printed)
    line("Mean", "", *results.mean(axis=(0, 1)), np.mean(paper))
    line(
        "Its standard error",
        "",
        *np.sqrt(results.var(axis=1, ddof=1).mean(axis=0) / results[..., 0].size),
        "",
    )
    line("Ratio to the paper", "", *results.mean(axis=(0, 1)) / np.mean(paper), "")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL", default=list(models(1, 0, 0)))
    parser.add_argument("--sets", type=int, default=30)
    parser.add_argument("--sweeps", type=int, default=500)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lw.ConvergenceWarning)
    results = 100 * np.array(
        [
            [errors(case, size, seed, options.names, options.sweeps) for seed in range(options.sets)]
            for case in CASES
            for size in SIZES
        ]
    )
    for table, (title, paper) in enumerate(PAPER.items()):
        print_table(title, options.names, results[:, :, table], paper)


if __name__ == "__main__":
    main()
