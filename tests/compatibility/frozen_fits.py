"""Reference fits of every family, which a change to the code's design must not move.

`python -m tests.compatibility.frozen_fits` writes the figures that are missing from frozen_fits.json. Those that
are there came from c0e0347 unless their family is newer. Delete one only to correct a wrong result.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import lagwise as lw

FIGURES = Path(__file__).with_name("frozen_fits.json")


def table(n_sequences, length, hole_share):
    """Three states that depend on lags 1 and 3 and on the last x, beside a second series that follows them."""
    generator = np.random.default_rng(n_sequences)
    shape = (n_sequences, length)
    x, states = generator.normal(size=shape), generator.integers(3, size=shape)
    for step in range(3, length):
        scores = 1.4 * np.eye(3)[states[:, step - 1]] + 0.9 * np.eye(3)[(states[:, step - 3] + 1) % 3]
        scores[:, 0] += x[:, step - 1]
        states[:, step] = (scores + generator.gumbel(size=scores.shape)).argmax(axis=1)
    follower = np.where(generator.random(shape) < 0.5, np.roll(states, 1, axis=1) % 2, states % 2)
    labels = np.array(list("abc"), dtype=object)[states]
    labels[:, 1:-1][generator.random((n_sequences, length - 2)) < hole_share] = None
    return {
        "id": np.repeat(np.arange(n_sequences), length),
        "state": labels.ravel(),
        "follower": follower.ravel(),
        "x": x.ravel(),
        "noise": generator.normal(size=x.size),
    }


TABLES = {"series": (1, 1500, 0.0), "panel with holes": (80, 20, 0.04)}
WITHOUT_COVARIATES = {
    "chain": lambda: lw.MarkovChain(max_order=3),
    "sparse chain": lambda: lw.SparseMarkovChain(3),
    "tree by bayes": lambda: lw.ContextTree(method="bayes", max_depth=4),
    "tree by bic": lambda: lw.ContextTree(method="bic", max_depth=4),
    "tree by lrt": lambda: lw.ContextTree(method="lrt", max_depth=4),
    "mtd per lag": lambda: lw.MTD(3, matrices="per-lag"),
    "mtd shared": lambda: lw.MTD(3, matrices="shared"),
    "sparse mtd": lambda: lw.SparseMTD(max_lag=8),
    "hard tensor": lambda: lw.TensorMarkovChain(3, clustering="hard", iterations=200, random_state=0),
    "soft tensor": lambda: lw.TensorMarkovChain(3, clustering="soft", iterations=200, random_state=0),
    "mixture of one": lambda: lw.ChainMixture(1, lw.MarkovChain(1)),
}
WITH_COVARIATES = {
    "covariate tree by bayes": lambda: lw.CovariateContextTree("bayes", max_depth=3),
    "covariate tree by bic": lambda: lw.CovariateContextTree("bic", max_depth=3),
    "covariate tree by lrt": lambda: lw.CovariateContextTree("lrt", max_depth=3),
    "logit": lambda: lw.LagClassifier(3),
    "additive": lambda: lw.AdditiveChain(3),
}
SEVERAL_SERIES = {
    "multivariate joint": lambda: lw.MultivariateMarkovChain(estimator="joint"),
    "multivariate two-step": lambda: lw.MultivariateMarkovChain(estimator="two-step"),
    "multivariate lp": lambda: lw.MultivariateMarkovChain(estimator="lp"),
    "multivariate probit": lambda: lw.MultivariateMarkovChain(link="probit"),
}
ESTIMATORS = WITHOUT_COVARIATES | WITH_COVARIATES | SEVERAL_SERIES
CASES = [f"{name} on a {kind}" for name in ESTIMATORS for kind in TABLES]


def figures_of(case):
    name, kind = case.split(" on a ")
    state = ["state", "follower"] if name in SEVERAL_SERIES else "state"
    covariates = [] if name in WITHOUT_COVARIATES or name.endswith(("lp", "probit")) else ["x", "noise"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lw.LagwiseWarning)
        data = lw.Sequences.from_frame(table(*TABLES[kind]), state, covariates, id="id")
        model = ESTIMATORS[name]().fit(data)
    return {"loglik": model.loglik_, "n_obs": model.n_obs_, "lags": model.lags_}


if __name__ == "__main__":
    kept = json.loads(FIGURES.read_text()) if FIGURES.exists() else {}
    lines = [f"  {json.dumps(case)}: {json.dumps(kept.get(case) or figures_of(case))}" for case in CASES]
    FIGURES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
