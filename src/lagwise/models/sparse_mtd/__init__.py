"""The few lags that matter among many."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "SparseMTD",
    "sparse-mtd",
    {
        "max_lag": Option("N", "how far back to look"),
        "method": Option("NAME", "auto, fs, fsc, pcp or threshold", "text"),
        "n_lags": Option("N", "how many lags to pick"),
        "candidates": Option("LIST", "the lags to choose among"),
        "alpha": Option("X", "the paper's alpha"),
        "mu": Option("X", "the paper's mu"),
        "epsilon": Option("X", "the paper's epsilon"),
        "level": Option("X", "the chance of a false lag, for auto"),
        "split": Option("X", "the share of rows for the forward step"),
        "threshold": Option("X", "the least influence of a lag, for threshold"),
        "predictor": Option("NAME", "predict with auto, table or mtd", "text"),
        "errors": Option("NAME", "robust, which allows for dependence, or model", "text"),
    },
    look_back="max_lag",
    rank=60,
)
