import lagwise as lw
from tests.contract.cases import Case

CASES = [
    Case(
        f"covariate-tree-{method}",
        lambda depth, method=method: lw.CovariateContextTree(method, max_depth=depth),
        covariates=True,
    )
    for method in ("bayes", "bic", "lrt")
] + [
    Case(
        "covariate-tree-block",
        lambda depth: lw.CovariateContextTree(selection="block", max_depth=depth),
        covariates=True,
    )
]
