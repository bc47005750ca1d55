"""The covariate tree on Models 1 to 3 of Zambom, Kim and Garcia, "Variable Length Markov Chain with Exogenous
Covariates", on designs where one covariate matters or none, and on the arena's data sets with covariates.

    python -m replication.covariate_trees [paper] [designs] [arena] [--runs 500] [--seed 0]
"""

import argparse
import warnings
from functools import partial

import numpy as np

import lagwise as lw
from simulators import arena
from simulators import covariate_trees as designs

PAPER = {(1, 1000): "0.37 / 0.04", (1, 2000): "0.89 / 0.43", (2, 1000): "0.96 / 0.58"}
METHODS = {
    "bayes": {},
    "bayes, block": {"selection": "block"},
    "bic": {"method": "bic"},
    "lrt": {"method": "lrt"},
}
DESIGNS = {
    "1 of 10 covariates, 2 states": designs.one_of_ten,
    "1 of 10 covariates, 3 states": partial(designs.one_of_ten, n_states=3),
    "One level of 12": designs.one_level,
    "A U shape": designs.u_shape,
    "Lag 3, with a memory of 1": designs.third_lag,
    "Lag 1, with no memory": designs.no_memory,
    "A static effect among people who differ": partial(designs.people_who_differ, effect=0.5),
    "15 idle covariates": designs.only_noise,
    "An idle covariate and a 0.4% state": designs.rare_state,
    "An idle echo of the state, with 10% holes": designs.with_holes,
    "An idle static covariate among people who differ": designs.people_who_differ,
    "An idle slow covariate beside a hidden slow driver": designs.slow_drift,
}
Tree = partial(lw.CovariateContextTree, n_jobs=1)


def print_line(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def print_header(*titles):
    print()
    print_line(*titles)
    print("|---" * len(titles) + "|")


def fitted_lags(number, n, runs, seed):
    """For each method, the `covariate_lags_` of every run."""
    model, generator = designs.true_model(number), np.random.default_rng([seed, number, n])
    samples = [designs.simulate(model, n, generator) for _ in range(runs)]
    return [
        [Tree(**arguments).fit(data).covariate_lags_ for data in samples] for arguments in METHODS.values()
    ]


def paper(runs, seed):
    print_header("Exact tree / and covariate lengths", "Paper", *METHODS)
    for (number, n), printed in PAPER.items():
        truth = designs.true_model(number).covariate_lags_
        cells = [
            f"{np.mean([set(lags) == set(truth) for lags in found]):.3f} / "
            f"{np.mean([lags == truth for lags in found]):.3f}"
            for found in fitted_lags(number, n, runs, seed)
        ]
        print_line(f"Model {number}, n = {n:,}", printed, *cells)
    none_kept = [
        np.mean([not any(lags.values()) for lags in found]) for found in fitted_lags(3, 1000, runs, seed)
    ]
    print_line("Model 3, n = 1,000: no covariate kept", "", *(f"{share:.3f}" for share in none_kept))


def verdicts(model):
    """Whether x is kept, and alone; whether another is kept or named by the test; and the depth beyond 1."""
    kept = set(model.covariate_memory_)
    named = any("leaves out" in sentence for sentence in model.summary().findings)
    return "x" in kept, kept == {"x"}, bool(kept - {"x"}) or named, len(model.lags_) > 1


def one_or_none(runs, seed):
    print_header("Design", "Found", "Found alone", "An idle one reported", "Depth over 1")
    for number, (name, design) in enumerate(DESIGNS.items()):
        generator = np.random.default_rng([seed, number])
        shares = np.mean([verdicts(Tree().fit(design(generator))) for _ in range(runs)], axis=0)
        print_line(name, *("" if "idle" in name and i < 2 else f"{one:.3f}" for i, one in enumerate(shares)))


def real_data(runs, seed):
    print_header("Data", "bayes", "bayes, block", "ContextTree", "Boosting")
    for name in ("hang_seng", "hobart", "mvad", "power", "psid"):
        losses = [
            arena.loss(model, name) for model in (Tree(), Tree(selection="block"), lw.ContextTree(n_jobs=1))
        ]
        print_line(name, *(f"{loss:.4f}" for loss in [*losses, arena.rivals().loc[name, "boosting"]]))


def main():
    studies = {"paper": paper, "designs": one_or_none, "arena": real_data}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=f"among {', '.join(studies)}")
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lw.DataWarning)
    for name in options.studies:
        studies[name](options.runs, options.seed)


if __name__ == "__main__":
    main()
