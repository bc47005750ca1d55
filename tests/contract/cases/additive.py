import lagwise as lw
from tests.contract.cases import Case

CASES = [
    Case("additive", lambda depth: lw.AdditiveChain(depth), covariates=True, times=True),
    # Boosting stops on rows drawn at random, so equivalent data agree only as Monte Carlo fits do.
    Case(
        "boosting",
        lambda depth: lw.LagClassifier(depth, "boosting", n_jobs=1),
        covariates=True,
        tolerance=0.2,
        times=True,
    ),
]
