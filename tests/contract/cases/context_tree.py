import lagwise as lw
from tests.contract.cases import Case

SETTINGS = {
    "bayes": {},
    "bic": {"method": "bic"},
    "lrt": {"method": "lrt"},
    "hierarchical": {"prior": "hierarchical"},
}

CASES = [
    Case(
        f"context-tree-{name}",
        lambda depth, settings=settings: lw.ContextTree(max_depth=depth, **settings),
        large_alphabet=True,
    )
    for name, settings in SETTINGS.items()
]
