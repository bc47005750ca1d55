import lagwise as lw
from tests.contract.cases import Case

CASES = [
    Case("multivariate", lambda depth: lw.MultivariateMarkovChain(depth), covariates=True),
    Case(
        "multivariate-probit", lambda depth: lw.MultivariateMarkovChain(depth, link="probit"), covariates=True
    ),
    Case(
        "multivariate-two-step",
        lambda depth: lw.MultivariateMarkovChain(depth, estimator="two-step"),
        covariates=True,
    ),
]
