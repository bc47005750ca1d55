"""How often a 5% test of a true mean rejects, under each small-sample correction of a clustered variance.

python -m replication.clustered_errors
"""

import numpy as np
import pandas as pd

from lagwise.numerics.dependence import ClusteredSum, small_sample_factor, t_p_value

RUNS = 10_000
CORRELATIONS = (0.0, 0.05, 0.5)  # between two rows of one cluster


def cluster_sizes(rng):
    return {
        "16 even": np.full(16, 100.0),
        "12 uneven": np.ceil(rng.lognormal(3, 0.5, 12)),
        "30 uneven": np.ceil(rng.lognormal(3, 1, 30)),
        "100 very uneven": np.ceil(rng.lognormal(2, 1.5, 100)),
        "1 large, 40 small": np.append(200.0, np.full(40, 20.0)),
    }


def false_alarms(sizes, correlation, rng):
    """Each run is one column of the clusters' totals."""
    count = len(sizes)
    spreads = np.sqrt(sizes * (1 - correlation) + correlation * sizes**2)
    totals = spreads[:, None] * rng.normal(size=(count, RUNS))
    sums, kept = totals.sum(axis=0), ClusteredSum.of(totals, sizes, np.ones(count))
    plain = ((totals - np.outer(sizes / sizes.sum(), sums)) ** 2).sum(axis=0)
    corrections = {
        "none": (plain, np.inf),
        "number of clusters": (plain * count / (count - 1), count - 1),
        "effective number": (plain * small_sample_factor(kept.df), kept.df),
        "each cluster's share": (kept.variances(), kept.df),
    }
    return {
        name: np.mean(t_p_value(sums / np.sqrt(variances), df) < 0.05)
        for name, (variances, df) in corrections.items()
    }


def main():
    rng = np.random.default_rng(0)
    rates = {
        (name, correlation): false_alarms(sizes, correlation, rng)
        for name, sizes in cluster_sizes(rng).items()
        for correlation in CORRELATIONS
    }
    print(pd.DataFrame(rates).T.rename_axis(["clusters", "correlation"]).round(3).to_string())


if __name__ == "__main__":
    main()
