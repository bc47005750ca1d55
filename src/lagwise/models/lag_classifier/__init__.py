"""`LagClassifier`: a logit, a forest, boosting or any scikit-learn classifier on lagged states and covariates."""

from dataclasses import replace

from lagwise.declarations import Family, Option

FAMILY = Family(
    "LagClassifier",
    "logit",
    {
        "max_lag": Option("N", "how far back to look"),
        "classifier": Option("NAME", "logit, forest or boosting", "text"),
        "covariate_lags": Option("N", "how many lags of the covariates to use"),
    },
    look_back="max_lag",
    rank=70,
)
VARIANTS = [replace(FAMILY, short_name="boosting", rank=95, preset={"classifier": "boosting"})]
