"""The mixture transition distribution on given lags."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "MTD",
    "mtd",
    {
        "lags": Option("N|LIST", "an order, or a list of lags ('7,' is one)"),
        "matrices": Option("NAME", "per-lag or shared", "text"),
        "independent": Option("", "add a component that ignores the past"),
        "n_starts": Option("N", "starts of the optimiser"),
        "tol": Option("X", "the tolerance of EM"),
        "max_iter": Option("N", "the most steps of EM"),
        "errors": Option("NAME", "robust, which allows for dependence, or model", "text"),
    },
    look_back="lags",
    rank=50,
)
