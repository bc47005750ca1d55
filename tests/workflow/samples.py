"""Data that the workflow's tests share."""

import numpy as np


def third_lag(n, seed=0):
    rng, y = np.random.default_rng(seed), [0, 1, 0]
    for uniform in rng.random(n):
        y.append(y[-3] if uniform < 0.85 else 1 - y[-3])
    return y
