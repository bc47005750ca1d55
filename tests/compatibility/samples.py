"""The small models kept from each format version.

`python -m tests.compatibility.samples` writes those of the current version that are missing. A file that
has been released is never written again.
"""

import json
import lzma
import pickle
import warnings
from pathlib import Path

import numpy as np

import lagwise as lw
from lagwise.models.base.documents import FORMAT_VERSION
from tests.contract.samples import chain, driven

FOLDER = Path(__file__).parent / "models"
SEVERAL = ("multivariate", "stack-several")


def estimators():
    return {
        **{
            f"covariate-tree-{method}": lw.CovariateContextTree(method, max_depth=2)
            for method in ("bayes", "lrt")
        },
        **{
            f"tree-{method}": lw.ContextTree(method=method, max_depth=3) for method in ("bayes", "bic", "lrt")
        },
        "tree-hierarchical": lw.ContextTree(max_depth=2, prior="hierarchical"),
        "chain": lw.MarkovChain(order="bic"),
        "sparse-chain": lw.SparseMarkovChain(order=2),
        "logit": lw.LagClassifier(max_lag=2),
        "forest": lw.LagClassifier(max_lag=1, classifier=small_forest()),
        **{f"mtd-{matrices}": lw.MTD(2, matrices=matrices) for matrices in ("per-lag", "shared")},
        "sparse-mtd": lw.SparseMTD(max_lag=8),
        "sparse-mtd-table": lw.SparseMTD(max_lag=4, method="fs", n_lags=2, predictor="table"),
        **{
            f"tensor-{kind}": lw.TensorMarkovChain(
                3, clustering=kind, iterations=40, chains=2, random_state=0
            )
            for kind in ("hard", "soft")
        },
        **{
            f"multivariate-{kind}": lw.MultivariateMarkovChain(estimator=kind)
            for kind in ("joint", "two-step", "lp")
        },
        "multivariate-probit": lw.MultivariateMarkovChain(link="probit"),
        "additive": lw.AdditiveChain(2, period=7),
        "boosting": lw.LagClassifier(2, "boosting"),
        "hidden": lw.HiddenMarkovChain(2, order=1, n_starts=2),
        "regression": lw.TransitionRegression(spell=True, step=True),
        "continuous": lw.ContinuousTimeChain(cuts=[100], effects={"kind": []}),
        "mixture": lw.ChainMixture(),
        "stack": lw.AutoChain(["tree", "mtd"], max_lag=2),
        "stack-several": lw.AutoChain(["chain"], max_lag=1),
    }


def small_forest():
    from sklearn.ensemble import RandomForestClassifier

    return RandomForestClassifier(3, max_depth=3, random_state=0)


def table(n):
    """Raw columns: a number to cut, labels of mixed types, and both kinds of covariate."""
    y, x, z = driven(n)
    level = np.where(np.array(y) == "a", 1.0, 5.0) + (z > 0.5)
    return {
        "level": level.tolist(),
        "code": chain(n, labels=[7, "007", True]),
        "x": x.tolist(),
        "kind": list("pq") * (n // 2),
    }


def laws_of(model, columns):
    laws = model.predict_proba(columns)
    return np.hstack(list(laws.values())) if isinstance(laws, dict) else laws


def main():
    warnings.simplefilter("ignore", lw.LagwiseWarning)
    folder = FOLDER / f"format-{FORMAT_VERSION}"
    pickles = FOLDER.parent / "pickles" / folder.name
    for place in (folder, pickles):
        place.mkdir(parents=True, exist_ok=True)
    for name, estimator in estimators().items():
        if not (folder / f"{name}.model.json").exists():
            state = ["level", "code"] if name.startswith(SEVERAL) else "level"
            data = lw.Sequences.from_frame(table(200), state, ["x"], ["kind"], bins={"level": [3, 5.5]})
            model = estimator.fit(data)
            model.save(folder / f"{name}.model.json")
            expected = {
                "input": table(8),
                "laws": laws_of(model, table(8)).tolist(),
                "states": repr(model.states_),
            }
            expected |= {"lags": model.lags_, "loglik": model.loglik_}
            for place in (folder, pickles):
                (place / f"{name}.expected.json").write_text(json.dumps(expected) + "\n")
            (pickles / f"{name}.pickle.xz").write_bytes(
                lzma.compress(pickle.dumps({"fresh": pickle.dumps(model)}))
            )


if __name__ == "__main__":
    main()
