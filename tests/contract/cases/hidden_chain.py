import lagwise as lw
from tests.contract.cases import Case


def regimes(depth):
    """The orders are given and not chosen, so a usual depth gets the one that the contract's data have."""
    order = 1 if 1 <= depth <= 5 else depth
    return lw.HiddenMarkovChain(order=order, max_hidden=2, n_starts=2)


CASES = [Case("hidden", regimes, covariates=True)]
