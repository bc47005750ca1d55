"""Several series that drive each other: the multivariate chains of Ching, Nicolau and Vasconcelos."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "MultivariateMarkovChain",
    "multivariate",
    {
        "order": Option("N", "the order"),
        "link": Option("NAME", "mixture or probit", "text"),
        "estimator": Option("NAME", "joint, two-step or lp", "text"),
        "shrinkage": Option("X", "the strength of the prior"),
        "n_starts": Option("N", "starts of the optimiser"),
        "errors": Option("NAME", "robust or model", "text"),
    },
    look_back="order",
    rank=90,
    needs_several_series=True,
)
