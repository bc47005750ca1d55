"""Models 1 to 3 of Zambom, Kim and Garcia."""

import lagwise as lw

# Contexts are newest first here, as in the paper.
MODELS = {
    1: {
        "00": (0.1, [2]), "010": (0.25, [-1, 1]), "0110": (0.8, [4, 3, 2, 1]), "0111": (2, [1.5, 2]),
        "10": (-0.2, []), "11": (-1, []),
    },
    2: {"000": (0.5, [3, 1, 2]), "001": (0.8, [1]), "01": (1, [-1, -2]), "10": (-0.2, [-1.2]), "11": (0.5, [])},
}  # fmt: skip
MODELS[3] = {context: (intercept, []) for context, (intercept, _) in MODELS[2].items()}


def true_model(number):
    contexts = {tuple(map(int, reversed(context))): value for context, value in MODELS[number].items()}
    return lw.CovariateContextTree.from_parameters(contexts)


def simulate(model, n, generator):
    x = {"x": generator.normal(size=n)}
    return lw.Sequences(model.simulate(n, covariates=x, random_state=generator), x)
