import lagwise as lw
from tests.contract.cases import Case

CASES = [
    Case("mixture", lambda depth: lw.ChainMixture(model=lw.MarkovChain(max_order=depth)), large_alphabet=True)
]
