import lagwise as lw
from tests.contract.cases import Case

CASES = [Case("additive", lambda depth: lw.AdditiveChain(depth), covariates=True)]
