import lagwise as lw
from tests.contract.cases import Case

CASES = [
    Case(
        "stack",
        lambda depth: lw.AutoChain(["chain", "tree"], max_lag=depth),
        covariates=True,
        large_alphabet=True,
    )
]
