"""Held-out log loss on the real data sets in ../shared/data.

    python -m replication.real_data [NAME ...]

The last quarter of each series, or of a panel's sequences, is kept from every fit and from `AutoChain`'s own
comparison. The first table repeats the three cases on which mixvlmc was scored.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import lagwise as lw
from lagwise.workflow.comparing.candidates import candidates_for
from simulators.shared_data import SHARED_DATA

MIXVLMC = {"Seattle": 0.5788, "Canberra, 1,200 rows": 0.3907, "Hang Seng": 0.6542}
DATA = {
    "pewee.csv": {"state": "phrase"},
    "seizures.csv": {"state": "seizure"},
    "preproglucagon.csv": {"state": "base"},
    "bnrf1_eb.csv": {"state": "base"},
    "sars_cov_2.fasta": {},
    "stockreturns.csv": {"state": ["sp500", "djia"], "known": ["spread_1"]},
    "hang_seng.csv": {"state": "hsi_up", "covariates": ["nyse", "nasdaq", "nikkei"]},
    "canberra.csv": {"state": "RainToday", "covariates": ["Humidity3pm", "Pressure3pm"], "time": "Date"},
    "power.csv": {"state": "active_power", "bins": [0.4, 2.0], "known": ["hour"], "categorical": ["hour"]},
    "mvad.csv": {"wide": "Jul.93:Jun.99", "static": ["male", "gcse5eq", "funemp"]},
    "sales.csv": {"state": list("ABCDE")},
    "wikispeedia.csv": {"state": "page", "id": "id", "time": "t"},
}


def final_loss(model, data):
    held = np.arange(len(data)) >= len(data) * 3 // 4
    if data.n_sequences > 1:
        sequences = data.to_frame().index.get_level_values("sequence").factorize()[0]
        held = (np.random.default_rng(0).random(data.n_sequences) < 0.25)[sequences]
    return -np.nanmean(model.fit(data[~held]).score_samples(data)[held])


def against_mixvlmc():
    canberra = pd.read_csv(SHARED_DATA / "canberra.csv")[:1200].fillna({"RainToday": "No"}).ffill()
    series = (
        lw.datasets.load_seattle_weather(),
        lw.Sequences.from_frame(canberra, "RainToday", ["Humidity3pm", "Pressure3pm"]),
        lw.read(SHARED_DATA / "hang_seng.csv", **DATA["hang_seng.csv"]),
    )
    print("| Data | mixvlmc | bayes | bic | lrt |\n" + "|---" * 5 + "|")
    for (name, peer), data in zip(MIXVLMC.items(), series, strict=True):
        losses = [final_loss(lw.CovariateContextTree(method), data) for method in ("bayes", "bic", "lrt")]
        print(f"| {name} | {peer:.4f} | " + " | ".join(f"{loss:.4f}" for loss in losses) + " |")


def family_losses(data):
    losses = {}
    for name, model in candidates_for(None, data._contents, None, "auto", 0).items():
        try:
            losses[name] = np.nan if isinstance(model, str) else final_loss(model, data)
        except lw.LagwiseError:
            losses[name] = np.nan
    return pd.Series(losses)


def main():
    warnings.simplefilter("ignore", lw.LagwiseWarning)
    against_mixvlmc()
    print(
        "\n| Data | First-order | Best family | Its loss | `AutoChain` | Above the best |\n"
        + "|---" * 6
        + "|"
    )
    excess = {}
    for name in sys.argv[1:] or DATA:
        data = lw.read(SHARED_DATA / name, **DATA[name])
        losses, stack = family_losses(data), final_loss(lw.AutoChain(), data)
        excess[name] = losses / stack - 1
        cells = f"{losses['first-order']:.4f} | {losses.idxmin()} | {losses.min():.4f} | {stack:.4f}"
        print(f"| {name.split('.')[0]} | {cells} | {stack / losses.min() - 1:+.2%} |", flush=True)
    print("\n| Family | Data sets | Mean loss above `AutoChain` |\n|---|--:|--:|")
    for name, row in pd.DataFrame(excess).iterrows():
        print(f"| {name} | {row.count()} | {row.mean():+.2%} |")


if __name__ == "__main__":
    main()
