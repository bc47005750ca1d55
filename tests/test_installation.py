"""Awkward places to run from, each in a process of its own."""

import os
import subprocess
import sys

import pytest

KERNEL = """
import numpy as np
from lagwise.models.tensor.occupied_cells import cells_of
levels, labels = np.array([[1, 2, 1]], np.uint8), np.array([[0, 1, 2]], np.uint8)
print(len(cells_of(levels, labels, np.array([2]))[1]))
"""


def start(program, **variables):
    command = [sys.executable, "-c", program]
    return subprocess.Popen(
        command, env=os.environ | variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def test_several_processes_share_a_cold_cache_and_only_then_announce_compiling(tmp_path):
    program = f"import logging; logging.basicConfig(level='INFO')\n{KERNEL}"
    cold = [
        process.communicate() for process in [start(program, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    ]
    warm = start(program, NUMBA_CACHE_DIR=str(tmp_path)).communicate()
    assert [printed for printed, _ in (*cold, warm)] == ["2\n"] * 3
    assert any("Later runs start faster" in messages for _, messages in cold)
    assert "Compiling" not in warm[1]


def test_kernels_compile_where_no_cache_can_be_written():
    # File modes do not stop root, so the refusal is put where a folder is probed.
    program = f"""
import logging
import tempfile
logging.basicConfig(level="INFO")
def refuse(*arguments, **keywords):
    raise PermissionError(13, "Read-only file system")
tempfile.TemporaryFile = refuse
{KERNEL}
"""
    printed, messages = start(program).communicate()
    assert printed == "2\n"
    assert "Set NUMBA_CACHE_DIR" in messages


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on address space")
def test_over_limit_work_is_refused_under_a_2_gb_cap():
    program = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
import numpy as np
import lagwise as lw
rng = np.random.default_rng(0)
y, x = rng.integers(2, size=200_000), rng.normal(size=(200_000, 20))
chain = lw.MarkovChain(order=1).fit(rng.integers(4000, size=20_000))
for job in (
    lambda: lw.CovariateContextTree(max_depth=100).fit(np.zeros(200_000, dtype=int), covariates=x),
    lambda: lw.LagClassifier(max_lag=5000).fit(y),
    lambda: lw.MTD(lags=10**6).fit(y),
    lambda: lw.Sequences(np.arange(200_000)),
    lambda: chain.predict_proba(y),
    lambda: chain.simulate(10**10),
    lambda: chain.forecast([1], 100_000),
):
    try:
        job()
    except lw.LagwiseError as error:
        print(error)
"""
    printed, messages = start(program, OPENBLAS_NUM_THREADS="1").communicate()
    settings = ["max_depth", "max_lag", "lags", "states=", "fewer rows", "Lower n", "steps"]
    assert len(printed.splitlines()) == len(settings), messages
    for line, setting in zip(printed.splitlines(), settings, strict=True):
        assert setting in line
