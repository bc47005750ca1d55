"""A Markov chain in continuous time, seen at visits that need not be evenly spaced."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "ContinuousTimeChain",
    "continuous",
    {
        "moves": Option("A>B,...", "the moves that can happen in an instant", "transitions"),
        "exact": Option("LIST", "states whose time of entry is recorded, or 'true' for all", "exact_states"),
        "effects": Option(
            "NAME=A>B,...;...", "the moves that a covariate acts on; + joins those that share", "effects"
        ),
        "cuts": Option("LIST", "times at which the rates change", "labels"),
        "censored": Option("LABEL=A,B;...", "labels that mean one of several states", "label_sets"),
        "misread": Option(
            "A>B,...", "true states, each with a label that it may be recorded as", "transitions"
        ),
        "trust_first": Option("", "first visits are never misread"),
        "errors": Option("NAME", "robust, which allows for dependence, or model", "text"),
    },
    rank=15,
    needs_visits=True,
)
