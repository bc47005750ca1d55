"""Bayesian conditional tensor factorisation, after Sarkar and Dunson, "Bayesian Nonparametric Modeling of Higher
Order Markov Chains".

The values, or levels, of each predictor j (a lag or a covariate) are grouped into k_j classes. A cell is one class
h_j of each predictor, and its kernel is its distribution of the next state y. The table of all kernels is the core
tensor. For a row whose levels are w_1, ..., w_q, the model is

    p(y | w) = sum over cells h of kernel_h(y) * product over j of P(class h_j | level w_j).

A predictor with one class has no effect, so the posterior of the k_j tells which lags matter.

With hard clustering (`hard/`) each level is in exactly one class, so the sum has one term. With soft clustering
(`soft/`) each level has a probability for each class, and cells share kernels through a Dirichlet process. `fitting`
runs either sampler through `sampling/`, and gives the `TensorPosterior` of `fitted`.

`FAMILY` tells the registry and the command line of the estimator, and gives each option's placeholder and help.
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
