"""Bayesian conditional tensor factorisation."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "TensorMarkovChain",
    "tensor",
    {
        "max_lag": Option("N", "how far back to look"),
        "clustering": Option("NAME", "hard or soft", "text"),
        "iterations": Option("N", "sweeps per chain"),
        "burn_in": Option("N", "sweeps to discard"),
        "thin": Option("N", "keep every Nth sweep"),
        "chains": Option("N", "the number of chains"),
        "alpha": Option("X", "the paper's alpha"),
        "phi": Option("X", "how fast the prior discounts older lags"),
        "gamma": Option("X", "the paper's gamma, or one for each lag"),
        "concentration": Option("X", "the concentration of the Dirichlet process"),
        "covariate_bins": Option("N", "the groups that a numeric covariate is cut into"),
        "full_order": Option("", "allow no gaps between the lags that matter"),
    },
    look_back="max_lag",
    rank=80,
    most_rows_by_default=60000,
)
