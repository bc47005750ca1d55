"""Bayesian conditional tensor factorisation, after Sarkar and Dunson, "Bayesian Nonparametric Modeling of Higher
Order Markov Chains". Numbers in brackets, such as (4) or (S.1), are that paper's equations.

The words of this folder:

- A *predictor* is a lag or a covariate. Its values are its *levels*, numbered from 1. Level 0 is a hole.
- The levels of predictor j fall into k_j *classes*. The code calls k_j its *size*. A predictor is *included* if
  it has more than one class, and otherwise has no effect.
- A *cell* of the *core tensor* is a choice of one class for each predictor. It is *occupied* if some row is in it.
- A cell's *kernel* is its distribution of the next state.

With hard clustering (`hard/`) each level is in exactly one class, so a predictor's classes are a *partition* of its
levels. With soft clustering (`soft/`) each level has a probability for each class, and cells share kernels through a
Dirichlet process. `fitting` runs either sampler through `sampling/`, and gives the `TensorPosterior` of `fitted`.
"""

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
