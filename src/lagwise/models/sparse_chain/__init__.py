"""The sparse Markov chain."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "SparseMarkovChain",
    "sparse-chain",
    {
        "order": Option("N", "the order"),
        "max_order": Option("N", "the highest order to try"),
    },
    look_back="max_order",
    rank=40,
)
