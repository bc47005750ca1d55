import lagwise as lw
from tests.contract.cases import Case

# It has no depth to set, so the number goes to another argument that must be checked.
CASES = [
    Case("regression", lambda depth: lw.TransitionRegression(prior_scale=depth), covariates=True),
    Case(
        "regression-spell",
        lambda depth: lw.TransitionRegression(spell=True, prior_scale=depth),
        covariates=True,
    ),
]
