"""Context trees without covariates."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "ContextTree",
    "tree",
    {
        "method": Option("NAME", "bayes, bic or lrt", "text"),
        "max_depth": Option("N", "the longest context"),
        "alpha": Option("X", "the level of the tests"),
        "split_probability": Option("X", "the prior chance of a split"),
        "cutoff": Option("X", "the cutoff of the context algorithm"),
        "min_count": Option("N", "the fewest rows of a context, for lrt"),
        "prior": Option("NAME", "the prior of each context's distribution"),
    },
    look_back="max_depth",
    rank=20,
)
