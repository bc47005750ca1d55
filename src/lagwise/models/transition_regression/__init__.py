"""The regression of each move against staying: one multinomial logit per state of origin, with nothing selected."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "TransitionRegression",
    "regression",
    {
        "spell": Option("", "add the log of the spell's length"),
        "step": Option("", "add the position in the sequence", flags=("--step-term",)),
        "errors": Option("NAME", "robust or model", "text"),
        "prior_scale": Option("X", "the prior deviation of separated slopes"),
    },
)
