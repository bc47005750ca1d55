"""The additive chain: one multinomial logit of the next state, in which named sources add up.

A source, such as the season or a covariate, is a few `terms`: named groups of columns. `fitting` hands them all to
the sparse logit of `numerics.term_logit`, which shrinks the idle ones away. `evidence` then judges each source, and
`curves` shows what it does.
"""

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
