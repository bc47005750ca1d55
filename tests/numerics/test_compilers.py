"""Kernels that other processes compile, and helpers that are compiled within their kernel."""

import subprocess
import sys
import threading
from importlib import import_module

import numba
import numpy as np
import pytest

from lagwise.numerics import compilers, linking
from lagwise.numerics.parallel import thread_map

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs compiled kernels")

SOURCE = """
from lagwise.numerics.jit import helper, kernel

@helper
def shifted(x, by):
    return x + by

@kernel
def first(x):
    return shifted(x, 1) * shifted(by=0.5, x=x)

@kernel
def second(x):
    return x + 1
"""


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "two_kernels.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    yield import_module("two_kernels")
    del sys.modules["two_kernels"]


@pytest.fixture
def started(monkeypatch):
    processes, usual = [], subprocess.Popen

    def start(*arguments, **keywords):
        processes.append(usual(*arguments, **keywords))
        return processes[-1]

    monkeypatch.setattr(subprocess, "Popen", start)
    return processes


def call_while_the_compiler_is_busy(kernels):
    """Both threads want the first kernel, whose compilation is held up until the second is asked for."""
    busy, asked, usual = threading.Event(), threading.Event(), compilers.Compilers._compile_elsewhere

    def hold(*arguments):
        busy.set()
        assert asked.wait(60)
        return translate(*arguments)

    def ask(*arguments):
        usual(*arguments)
        asked.set()

    translate = linking._translate
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linking, "_translate", hold)
        patch.setattr(compilers.Compilers, "_compile_elsewhere", ask)
        jobs = [
            lambda: kernels.first(2),
            lambda: kernels.first(2),
            lambda: busy.wait(60) and kernels.second(2),
        ]
        return thread_map(lambda job: job(), jobs, 2)


needs_linking = pytest.mark.skipif(numba.version_info.short > linking._LAST_TRIED, reason="an untried Numba")


@needs_linking
def test_a_thread_that_would_queue_has_its_kernel_compiled_elsewhere(kernels, started):
    assert call_while_the_compiler_is_busy(kernels) == [7.5, 7.5, 3]
    assert kernels.first.stats.cache_misses
    assert not kernels.second.stats.cache_misses
    assert [process.returncode is not None for process in started] == [True]


@needs_linking
@pytest.mark.parametrize("name", ["python-that-is-gone", "server"])
def test_without_another_process_the_thread_compiles(kernels, started, monkeypatch, tmp_path, name):
    monkeypatch.setattr(sys, "executable", str(tmp_path / name))
    assert call_while_the_compiler_is_busy(kernels) == [7.5, 7.5, 3]
    assert kernels.second.stats.cache_misses
    assert not started


def test_threads_that_want_one_kernel_start_no_process(kernels, started):
    assert thread_map(kernels.second, [1, 2, 3], 2) == [2, 3, 4]
    assert not started


def test_an_untried_numba_compiles_helpers_the_public_way(monkeypatch, request):
    monkeypatch.setattr(linking, "_LAST_TRIED", (0, 0))
    monkeypatch.setattr(linking, "_translate", None)
    kernels = request.getfixturevalue("kernels")
    assert kernels.first(2) == 7.5
    assert np.array_equal(kernels.shifted(np.arange(2), 1), [1, 2])
