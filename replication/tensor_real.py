"""The tensor model on the real series in ../shared/data.

    python -m replication.tensor_real [findings] [default] [--seeds 3]

`findings` repeats the paper's three applications with default settings and several seeds. `default` scores both
clusterings on the last quarter of each series.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import lagwise as lw
from replication.real_data import DATA, final_loss
from simulators.shared_data import SHARED_DATA

APPLICATIONS = [
    ("pewee", "phrase", 500, 10),
    ("seizures", "seizure", 200, 10),
    ("preproglucagon", "base", 1000, 3),
]
HELD_OUT = ["pewee", "seizures", "preproglucagon", "bnrf1_eb", "hang_seng", "canberra", "mvad"]
CLUSTERINGS = ("hard", "soft")
SOFT_SWEEPS = 1000  # about as much work as hard clustering may do


def findings(n_seeds):
    print(
        "| Data | Clustering | Inclusion, lag 1 first | Order, from 0 | Largest gap between seeds | Converged |"
    )
    print("|---" * 6 + "|")
    for name, column, length, max_lag in APPLICATIONS:
        y = pd.read_csv(SHARED_DATA / f"{name}.csv")[column][:length]
        for clustering in CLUSTERINGS:
            fits = [
                lw.TensorMarkovChain(max_lag, clustering=clustering, random_state=seed).fit(y)
                for seed in range(n_seeds)
            ]
            inclusion = np.array([fit.inclusion_ for fit in fits])
            means = inclusion.mean(axis=0), np.mean([fit.order_probabilities_ for fit in fits], axis=0)
            lags, orders = (" ".join(f"{one:.2f}" for one in mean) for mean in means)
            gap, converged = np.ptp(inclusion, axis=0).max(), sum(fit.converged_ for fit in fits)
            print(
                f"| {name} | {clustering} | {lags} | {orders} | {gap:.3f} | {converged} of {n_seeds} |",
                flush=True,
            )


def default():
    series = {name: lw.read(SHARED_DATA / f"{name}.csv", **DATA[f"{name}.csv"]) for name in HELD_OUT}
    series["sp500"] = lw.read(SHARED_DATA / "stockreturns.csv", state="sp500", known=["spread_1"])
    series["seattle"] = lw.datasets.load_seattle_weather()
    print("| Held-out log loss | hard | soft |\n|---|---|---|")
    losses = []
    for name, data in series.items():
        models = (
            lw.TensorMarkovChain(clustering="hard", random_state=0),
            lw.TensorMarkovChain(clustering="soft", iterations=SOFT_SWEEPS, random_state=0),
        )
        losses.append([final_loss(model, data) for model in models])
        print(f"| {name} | {losses[-1][0]:.4f} | {losses[-1][1]:.4f} |", flush=True)
    print("| Mean | {:.4f} | {:.4f} |".format(*np.mean(losses, axis=0)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["findings", "default"])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lw.LagwiseWarning)
    if "findings" in options.parts:
        findings(options.seeds)
        print()
    if "default" in options.parts:
        default()


if __name__ == "__main__":
    main()
