from sklearn.linear_model import LogisticRegression

import lagwise as lw
from tests.contract.cases import Case


def borrowed_logit(depth):
    return lw.LagClassifier(depth, LogisticRegression(solver="newton-cholesky", tol=1e-10))


CASES = [
    Case("chain", lambda depth: lw.MarkovChain(depth), large_alphabet=True),
    Case("chain-auto", lambda depth: lw.MarkovChain(max_order=depth), large_alphabet=True),
    Case("sparse-chain", lambda depth: lw.SparseMarkovChain(depth)),
    Case("sparse-chain-auto", lambda depth: lw.SparseMarkovChain(max_order=depth)),
    Case("lag-logit", lambda depth: lw.LagClassifier(depth), covariates=True),
    Case("lag-borrowed", borrowed_logit, covariates=True),
]
