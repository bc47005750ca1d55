"""The additive chain: a logit in which named sources add up."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "AdditiveChain",
    "additive",
    {
        "max_lag": Option("N", "how far back to look"),
        "period": Option("N|NAME", "the season: auto, none, year, week, day or a number of steps"),
        "covariate_lags": Option("N", "how many lags of the covariates to use"),
    },
    look_back="max_lag",
    rank=85,
)
