"""The arena: nine real data sets in one form, each with the held-out loss of three rivals."""

from functools import cache

import numpy as np
import pandas as pd

import lagwise as lw
from simulators.shared_data import SHARED_DATA

NAMES = ("hang_seng", "hobart", "melbourne", "mvad", "pewee", "power", "psid", "sepsis", "sp500")


def rivals():
    return pd.read_csv(SHARED_DATA / "arena" / "rivals.csv", index_col="data")


@cache
def load(name):
    """The training data, the whole data, and which rows of the whole are scored."""
    frame = pd.read_csv(SHARED_DATA / "arena" / f"{name}.csv")
    roles = {
        role: [column for column in frame if column.startswith(prefix)]
        for role, prefix in (("covariates", "x_"), ("known", "k_"), ("static", "s_"))
    }
    roles |= {
        "id": "id",
        "time": "date" if "date" in frame else None,
        "states": sorted(frame["state"].dropna().unique()),
    }
    training, whole = (
        lw.Sequences.from_frame(part, "state", **roles) for part in (frame[frame["test"] == 0], frame)
    )
    return (
        training,
        whole,
        ((frame["test"] == 1) & frame["state"].notna() & frame["id"].duplicated()).to_numpy(),
    )


def loss(model, name):
    """Fit `model` on the training rows, and give its mean log loss on the scored rows."""
    training, whole, scored = load(name)
    return float(-np.mean(model.fit(training).score_samples(whole)[scored]))
