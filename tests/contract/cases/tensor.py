import lagwise as lw
from tests.contract.cases import Case


def _maker(clustering):
    return lambda depth: lw.TensorMarkovChain(
        depth, clustering=clustering, iterations=300, chains=2, random_state=0
    )


CASES = [
    Case(f"tensor-{clustering}", _maker(clustering), covariates=True, tolerance=0.03)
    for clustering in ("hard", "soft")
]
