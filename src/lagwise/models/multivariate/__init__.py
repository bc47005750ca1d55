"""Several series that drive each other, after Vasconcelos, "Generalized Multivariate Markov Chains: Estimation,
Inference and Implementation in R", whose equation numbers are used here. It includes the model of Ching, Fung and
Ng, and Nicolau's MTD-probit.

The words of this folder:

- Each series is the *target* of one *equation*, which gives its probabilities from the past of all the series.
- A *component* is one *source* series at one lag. An equation is a weighted sum of its components' probabilities.
- A *cell* is one state of one component. It has its own probabilities for the target, or with covariates its own logit.
- The *weights* of an equation are those of its components. Rows have weights too, which `EquationInputs` holds.

`equation_rows` prepares the rows, `estimation/` fits the equations, `fitted` holds them, and `inference/` gives
their errors and tests.
"""

from lagwise.declarations import Family, Option

FAMILY = Family(
    "MultivariateMarkovChain",
    "multivariate",
    {
        "order": Option("N", "the order"),
        "link": Option("NAME", "mixture or probit", "text"),
        "estimator": Option("NAME", "joint, two-step or lp", "text"),
        "shrinkage": Option("X", "the strength of the prior"),
        "n_starts": Option("N", "starts of the optimiser"),
        "errors": Option("NAME", "robust or model", "text"),
    },
    look_back="order",
    rank=90,
    needs_several_series=True,
)
