"""The full Markov chain."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "MarkovChain",
    "chain",
    {
        "order": Option("N", "the order"),
        "max_order": Option("N", "the highest order to try"),
        "lags": Option("N|LIST", "an order, or a list of lags ('7,' is one)"),
        "errors": Option("NAME", "robust, which allows for dependence, or model", "text"),
    },
    look_back="max_order",
    rank=10,
)
