"""The stack of every family that applies."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "AutoChain",
    "auto",
    {
        "models": Option("A,B", "the models to compare", "names"),
        "splits": Option("N", "how many times rows are held out"),
        "max_lag": Option("N", "how far back to look"),
    },
    look_back="max_lag",
)
