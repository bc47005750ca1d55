"""Hidden Markov chains: latent classes that change, labels recorded with error, and regimes."""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "HiddenMarkovChain",
    "hidden",
    {
        "n_hidden": Option("N", "how many hidden states, auto, or states for labels recorded with error"),
        "order": Option("N", "how many past labels the next depends on, given the hidden state"),
        "hidden_order": Option("N", "the order of the hidden chain"),
        "max_hidden": Option("N", "the most hidden states tried"),
        "n_starts": Option("N", "starts for each number of hidden states"),
    },
)
