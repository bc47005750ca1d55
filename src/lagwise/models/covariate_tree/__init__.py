"""Context trees with covariates: each context has its own multinomial logit for the next state.

The model is that of Zambom, Kim and Garcia, "Variable Length Markov Chain with Exogenous Covariates".
`fitting` settles which rows are used, and then a fit has three stages:

1. `pasts` grows the largest tree that the data support, and sorts the rows so that each node owns a range.
2. A search prunes the tree and chooses its covariates. In `blocks`, the paper's way, all covariates of one lag
   enter together. In `one_by_one`, the default, each term enters alone.
3. `joint` fits the chosen tree by maximum likelihood, for its standard errors, tests and effect curves.
"""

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
