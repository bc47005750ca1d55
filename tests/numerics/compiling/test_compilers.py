"""Kernels that other processes compile, and helpers that are compiled within their kernel."""

import subprocess
import sys
import threading
import time
from importlib import import_module, reload

import numba
import numpy as np
import pytest

from lagwise.numerics.compiling import compilers, linking
from lagwise.numerics.parallel import task_map, thread_map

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


def test_another_process_compiles_while_a_waiting_thread_is_replaced(kernels, started, monkeypatch):
    usual, reached = compilers._start, threading.Event()

    def held_up(*arguments):
        """Both threads want this kernel, so only a third can reach the last task."""
        assert reached.wait(20)
        return usual(*arguments)

    monkeypatch.setattr(compilers, "_start", held_up)
    tasks = [lambda: kernels.first(2), lambda: kernels.first(3), reached.set]
    assert task_map(lambda task: task(), tasks, 2) == [7.5, 14, None]
    assert not kernels.first.stats.cache_misses
    assert [process.returncode is not None for process in started] == [True]
    assert task_map(reload(kernels).first, [2, 3], 2) == [7.5, 14]
    assert len(started) == 1


@pytest.mark.parametrize("name", ["python-that-is-gone", "server"])
def test_without_another_process_the_thread_compiles(kernels, started, monkeypatch, tmp_path, name):
    monkeypatch.setattr(sys, "executable", str(tmp_path / name))
    assert task_map(kernels.second, [1, 2], 2) == [2, 3]
    assert kernels.second.stats.cache_misses
    assert not started


def test_the_thread_compiles_what_the_other_process_cannot_find(kernels, started, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path[1:])
    assert task_map(kernels.second, [1, 2], 2) == [2, 3]
    assert kernels.second.stats.cache_misses
    assert [process.returncode is not None for process in started] == [True]


def test_an_interruption_does_not_wait_for_the_compiler(kernels, started):
    def interrupt():
        deadline = time.monotonic() + 20
        while not started and time.monotonic() < deadline:
            time.sleep(0.001)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        task_map(lambda task: task(), [interrupt, lambda: kernels.first(2)], 2)
    assert not kernels.first.signatures
    assert [process.returncode is not None for process in started] == [True]


@pytest.mark.parametrize(("run", "n_jobs"), [(task_map, 1), (thread_map, 2)])
def test_one_job_or_one_kernel_starts_no_process(kernels, started, run, n_jobs):
    assert run(kernels.second, [1, 2, 3], n_jobs) == [2, 3, 4]
    assert not started


def test_an_untried_numba_compiles_helpers_the_public_way(monkeypatch, request):
    monkeypatch.setattr(linking, "_LAST_TRIED", (0, 0))
    monkeypatch.setattr(linking, "_translate", None)
    kernels = request.getfixturevalue("kernels")
    assert kernels.first(2) == 7.5
    assert np.array_equal(kernels.shifted(np.arange(2), 1), [1, 2])
