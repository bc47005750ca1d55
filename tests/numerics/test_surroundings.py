"""Threads, core counts and memory caps."""

import threading
import warnings

import joblib

from lagwise.data.limits import container_memory
from lagwise.errors import ConvergenceWarning, DataWarning, silenced, warn
from lagwise.numerics.parallel import task_map, thread_map, worker_count


def test_silence_reaches_workers_but_no_other_thread_or_kind():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with silenced(DataWarning):
            for run in (thread_map, task_map):
                run(warn, ["a", "b"], 2)
            warn("another kind", ConvergenceWarning)
            other = threading.Thread(target=warn, args=["another thread"])
            other.start()
            other.join()
        warn("afterwards")
    assert [str(one.message) for one in caught] == ["another kind", "another thread", "afterwards"]


def test_joblib_sets_the_number_of_workers(monkeypatch):
    with joblib.parallel_config(n_jobs=7):
        assert (worker_count(None), worker_count(2)) == (7, 2)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert worker_count(None) == worker_count(-1) == 1


def test_memory_caps_of_both_kinds_of_control_group(tmp_path):
    files = {
        "own": "4:memory:/job\n0::/a/b\n",
        "memory/job/memory.limit_in_bytes": "5",
        "a/memory.max": "7",
        "a/b/memory.max": "max",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(container_memory(tmp_path, tmp_path / "own")) == [5, 7]
