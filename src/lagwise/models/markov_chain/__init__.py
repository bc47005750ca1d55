"""The full Markov chain."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "MarkovChain",
    "chain",
    {
        "order": Option("N", "the order"),
        "max_order": Option("N", "the highest order to try"),
        "lags": Option("N|LIST", "an order, or a list of lags ('7,' is one)"),
    },
    look_back="max_order",
    rank=10,
)
