"""A panel as a few kinds of sequence, each with its own chain or context tree."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "ChainMixture",
    "mixture",
    {
        "n_groups": Option("N", "how many kinds of sequence, or auto"),
        "model": Option("NAME", "each group's model, chain or tree", "text", ("--group-model",)),
        "max_groups": Option("N", "the most groups tried"),
        "n_starts": Option("N", "random starts for each number of groups"),
    },
    rank=75,
    needs_panel=True,
)
