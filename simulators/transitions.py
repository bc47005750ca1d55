"""Three states whose moves depend on a covariate through known odds ratios against staying."""

import numpy as np
import pandas as pd

# By origin and target. Staying is on the diagonal.
INTERCEPTS = np.array([[0.0, -1.5, -2.5], [-1.0, 0.0, -2.0], [-2.0, -1.5, 0.0]])
SLOPES = np.array([[0.0, 0.6, -0.4], [0.0, 0.0, 0.5], [-0.5, 0.0, 0.0]])


def moving_people(rng, n_people, n_steps, *, slopes=SLOPES, frailty=0.0, shift=0.0):
    """A long table with the state `y`, a lagged covariate `x` that acts by `slopes`, and an idle static `group`.

    `frailty` is the deviation of a person's own log-odds of leaving any state, and `shift` is added to them all.
    """
    x, y = rng.normal(size=(n_people, n_steps)), np.empty((n_people, n_steps), dtype=int)
    leaving, noise = shift + frailty * rng.normal(size=(n_people, 1)), rng.gumbel(size=(n_steps, n_people, 3))
    y[:, 0] = rng.integers(3, size=n_people)
    for t in range(1, n_steps):
        last = y[:, t - 1]
        logits = (
            INTERCEPTS[last] + slopes[last] * x[:, t - 1, None] + leaving * (np.arange(3) != last[:, None])
        )
        y[:, t] = (logits + noise[t]).argmax(axis=1)
    people, group = np.arange(n_people).repeat(n_steps), rng.choice(["u", "v"], n_people).repeat(n_steps)
    return pd.DataFrame({"id": people, "y": y.ravel(), "x": x.ravel(), "group": group})
