import lagwise as lw
from tests.contract.cases import Case

CASES = [
    Case("mtd-per-lag", lambda depth: lw.MTD(depth)),
    Case("mtd-shared", lambda depth: lw.MTD(depth, matrices="shared", independent=True)),
    Case("sparse-mtd-auto", lambda depth: lw.SparseMTD(depth)),
    Case("sparse-mtd-fs-table", lambda depth: lw.SparseMTD(depth, method="fs", n_lags=1, predictor="table")),
]
