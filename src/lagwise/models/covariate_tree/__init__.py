"""Context trees with covariates."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "CovariateContextTree",
    "covariate-tree",
    {
        "method": Option("NAME", "bayes, bic or lrt", "text"),
        "selection": Option("NAME", "each or block: how bayes admits covariates", "text"),
        "errors": Option("NAME", "robust or model", "text"),
        "max_depth": Option("N", "the longest context"),
        "alpha": Option("X", "the level of the tests"),
        "split_probability": Option("X", "the prior chance of a split"),
        "min_per_param": Option("X", "rows per parameter"),
        "prior_scale": Option("X", "the prior deviation of coefficients"),
        "contexts": Option("A,B=H;...", "fit these contexts, with H covariate lags", "contexts"),
    },
    look_back="max_depth",
    replaces="tree",
)
