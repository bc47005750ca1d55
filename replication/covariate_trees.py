"""How often each method finds Models 1 and 2 of Zambom, Kim and Garcia, "Variable Length Markov Chain with
Exogenous Covariates", and how often it keeps a covariate in Model 3, which has none.

    python -m replication.covariate_trees [--runs 500] [--seed 0]
"""

import argparse

import numpy as np

import lagwise as lw
from simulators.covariate_trees import simulate, true_model

PAPER = {(1, 1000): "0.37 / 0.04", (1, 2000): "0.89 / 0.43", (2, 1000): "0.96 / 0.58"}
METHODS = ("bayes", "bic", "lrt")


def fitted_lags(number, n, runs, seed):
    """For each method, the `covariate_lags_` of every run."""
    model, generator = true_model(number), np.random.default_rng([seed, number, n])
    samples = [simulate(model, n, generator) for _ in range(runs)]
    return [
        [lw.CovariateContextTree(method).fit(data).covariate_lags_ for data in samples] for method in METHODS
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("| Exact tree / and covariate lengths | Paper | " + " | ".join(METHODS) + " |\n" + "|---" * 5 + "|")
    for (number, n), printed in PAPER.items():
        truth = true_model(number).covariate_lags_
        cells = [
            f"{np.mean([set(lags) == set(truth) for lags in runs]):.3f} / "
            f"{np.mean([lags == truth for lags in runs]):.3f}"
            for runs in fitted_lags(number, n, options.runs, options.seed)
        ]
        print(f"| Model {number}, n = {n:,} | {printed} | {' | '.join(cells)} |")
    none_kept = [
        np.mean([not any(lags.values()) for lags in runs])
        for runs in fitted_lags(3, 1000, options.runs, options.seed)
    ]
    print(
        f"| Model 3, n = 1,000: no covariate kept | | {' | '.join(f'{share:.3f}' for share in none_kept)} |"
    )


if __name__ == "__main__":
    main()
