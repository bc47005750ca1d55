import lagwise as lw
from tests.contract.cases import Case

CASES = [
    Case("chain", lambda depth: lw.MarkovChain(depth), large_alphabet=True),
    Case("chain-auto", lambda depth: lw.MarkovChain(max_order=depth), large_alphabet=True),
]
