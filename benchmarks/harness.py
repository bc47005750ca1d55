"""What the benchmarks share: warm timing, peak memory in a fresh process, R peers and the result table."""

import multiprocessing
import resource
import shutil
import statistics
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Row:
    """One line of the table. `against` names a peer or baseline, which took `against_seconds`."""

    job: str
    seconds: float
    peak_mb: float | None = None
    against: str = ""
    against_seconds: float | None = None
    note: str = ""


def warm_seconds(job, budget=1.0, most=50):
    """The median time of `job()` after one call that is not timed."""
    job()
    times = []
    while not times or (sum(times) < budget and len(times) < most):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_mb():
    status = Path("/proc/self/status")
    if status.exists():  # Linux hands a parent's ru_maxrss down to its children
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def _with_peak(function, arguments):
    return function(*arguments), peak_mb()


def in_fresh_process(function, *arguments):
    """The result of a module-level function, and the peak memory in MB of the process that ran it."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def run_r(package, script):
    """The numbers on the last line that an R script prints, or None if the peer is not installed."""
    if shutil.which("Rscript") is None:
        return None
    check = f"quit(status = !requireNamespace('{package}', quietly = TRUE))"
    if subprocess.run(["Rscript", "-e", check], capture_output=True).returncode:
        return None
    program = f"suppressMessages(library({package}))\n{script}"
    done = subprocess.run(["Rscript", "-"], input=program, capture_output=True, text=True, check=True)
    return [float(word) for word in done.stdout.strip().splitlines()[-1].split()]


def _duration(seconds):
    if seconds is None:
        return ""
    return f"{seconds:.3g} s" if round(seconds, 3) >= 1 else f"{seconds * 1e3:.3g} ms"


def _ratio(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def print_rows(rows):
    """Print rows as a Markdown table, each as soon as it is measured."""
    print("| Job | Time | Peak memory | Against | Its time | Ratio | Note |\n|---|--:|--:|---|--:|--:|---|")
    for row in rows:
        memory = "" if row.peak_mb is None else f"{row.peak_mb:,.0f} MB"
        ratio = "" if row.against_seconds is None else _ratio(row.against_seconds / row.seconds)
        cells = [
            row.job,
            _duration(row.seconds),
            memory,
            row.against,
            _duration(row.against_seconds),
            ratio,
            row.note,
        ]
        print("| " + " | ".join(cells) + " |", flush=True)
