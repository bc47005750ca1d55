"""How often `TransitionRegression`'s intervals cover the truth, and how often its summary names an idle covariate.

python -m replication.transition_regression [--runs N]
"""

import argparse
import warnings

import numpy as np

import lagwise as lw
from simulators.transitions import SLOPES, moving_people

# Where people differ, the slopes of a model without that difference are known only if they are 0.
DESIGNS = {
    "300 people of 12 steps": {"n_people": 300, "n_steps": 12},
    "The same, with 10% holes, 10% missing values and sampling weights": {
        "n_people": 300,
        "n_steps": 12,
        "messy": True,
    },
    "People who differ in how often they move": {
        "n_people": 300,
        "n_steps": 12,
        "frailty": 1.0,
        "slopes": 0 * SLOPES,
    },
    "20 such people of 100 steps": {"n_people": 20, "n_steps": 100, "frailty": 1.0, "slopes": 0 * SLOPES},
    "Rare moves, of about 5 to 20 events each": {"n_people": 300, "n_steps": 12, "shift": -3.0},
    "One series of 1,500": {"n_people": 1, "n_steps": 1500},
}


def one_run(rng, messy=False, **design):
    """The share of the slopes that are covered, and whether the summary calls an idle covariate clear."""
    frame, slopes = moving_people(rng, **design), design.get("slopes", SLOPES)
    frame["weight"] = 1.0
    if messy:
        frame["weight"] = rng.lognormal(0, 0.5, design["n_people"])[frame["id"]]
        frame[["y", "x"]] = frame[["y", "x"]].mask(rng.random((len(frame), 2)) < 0.1)
    data = lw.Sequences.from_frame(frame, "y", ["x"], static=["group"], id="id", weight="weight")
    model = lw.TransitionRegression().fit(data)
    table = model.coefficients().query("term != '(intercept)'")
    truth = np.exp(
        np.where(table["term"] == "x", slopes[table["from"].astype(int), table["to"].astype(int)], 0.0)
    )
    clear = "".join(
        one.partition(":")[2] for one in model.summary().findings if one.startswith("With a clear")
    )
    covered = (table["ratio_lower"] < truth) & (truth < table["ratio_upper"])
    return covered.mean(), "group" in clear or ("x" in clear and not slopes.any())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", lw.LagwiseWarning)
    print("| Design | Slopes covered | An idle covariate called clear |\n|---|--:|--:|")
    for name, design in DESIGNS.items():
        covered, named = np.mean(
            [one_run(np.random.default_rng(seed), **design) for seed in range(runs)], axis=0
        )
        print(f"| {name} | {covered:.3f} | {named:.3f} |", flush=True)
