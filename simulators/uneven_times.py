"""Panels whose rows come at uneven times: logs of events, and visits to a process that moves in between."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

RATES = np.array([[-0.030, 0.025, 0.005], [0.020, -0.045, 0.025], [0.010, 0.020, -0.030]])
"""Per day, of the process that `visits` observes."""


def fast_or_slow(n_cases, seed=0, *, then_outcome=False):
    """Each case is `open`, and then by a coin `fast` after 1 hour or `slow` after 10. All open at 09:00.

    With `then_outcome`, the second event is always `done`, and a third tells its wait: `praise` or `complaint`.
    """
    rng = np.random.default_rng(seed)
    is_fast = rng.random(n_cases) < 0.5
    opened = 24 * rng.integers(400, size=n_cases) + 9
    second = opened + np.where(is_fast, 1, 10)
    events = [(opened, "open"), (second, np.where(is_fast, "fast", "slow"))]
    if then_outcome:
        events[1:] = [(second, "done"), (second + 2, np.where(is_fast, "praise", "complaint"))]
    parts = [
        pd.DataFrame({"case": np.arange(n_cases), "event": event, "time": pd.to_datetime(hours, unit="h")})
        for hours, event in events
    ]
    return pd.concat(parts).sort_values(["case", "time"], ignore_index=True)


def visits(n_people=150, n_visits=12, seed=0, *, staggered=False):
    """One chain in continuous time, with `RATES`. Half the people are seen about every 4 days, and half every 40."""
    rng = np.random.default_rng(seed)
    usual = rng.choice([4, 40], (n_people, 1))
    waits = np.maximum(np.rint(usual * rng.uniform(0.6, 1.4, (n_people, n_visits))), 1).astype(int)
    waits[:, 0] = rng.integers(730, size=n_people) if staggered else 0
    cumulative = np.array([expm(RATES * days).cumsum(axis=1) for days in range(waits[:, 1:].max() + 1)])
    states = rng.integers(3, size=waits.shape)
    for visit in range(1, n_visits):
        bounds = cumulative[waits[:, visit], states[:, visit - 1], :-1]
        states[:, visit] = (rng.random((n_people, 1)) > bounds).sum(axis=1)
    return pd.DataFrame(
        {
            "person": np.repeat(np.arange(n_people), n_visits),
            "date": pd.Timestamp("2020-01-06") + pd.to_timedelta(waits.cumsum(axis=1).ravel(), unit="D"),
            "state": np.array(["well", "ill", "severe"])[states.ravel()],
        }
    )
