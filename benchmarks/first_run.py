"""The README's `compare` on a machine that has compiled nothing yet, beside its second run."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import lagwise as lw
from benchmarks.harness import Row, print_rows

COMMAND = "compare weather.csv --state rain --covariates wind --report out.html"


def _run(folder):
    """Wall and CPU seconds."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, "cache"))}
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    program = [sys.executable, "-m", "lagwise", *COMMAND.split()]
    subprocess.run(program, cwd=folder, env=environment, capture_output=True, check=True)
    seconds, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    return seconds, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _two_runs():
    with tempfile.TemporaryDirectory() as folder:
        lw.datasets.load_seattle_weather(as_frame=True).to_csv(Path(folder, "weather.csv"), index=False)
        return *_run(folder), _run(folder)[0]


def rows():
    turns = sorted(_two_runs() for _ in range(3))
    first, cpu, second = turns[1]
    note = f"{cpu:.3g} s of CPU; three turns took {turns[0][0]:.3g} to {turns[-1][0]:.3g} s"
    yield Row(f"lagwise {COMMAND}, first run", first, None, "its second run", second, note)


if __name__ == "__main__":
    print_rows(rows())
