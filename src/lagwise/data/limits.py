"""The stated limits on input, and the check that a job fits in memory.

Past a limit, lagwise refuses at once and names the setting to change, where it would otherwise be killed by
the system or seem to hang. Every layer calls `check_memory` before a large allocation.
"""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from lagwise.errors import LagwiseError

MAX_STATES = 100_000
MAX_SERIES = 500
MAX_DEPTH = 10_000
MAX_LAG = 10_000_000
MAX_COVARIATES = 1_000
MAX_LEVELS = 500
MAX_FORECAST_STEPS = 100_000
MEMORY_VARIABLE = "LAGWISE_MAX_MEMORY_GB"

_CGROUPS = Path("/sys/fs/cgroup")


def _windows_memory() -> float:
    """The bytes of physical memory, on Windows."""
    # MEMORYSTATUSEX, as eight 64-bit words: its own size comes first, and the total of memory second.
    status = (ctypes.c_uint64 * 8)(64)
    getattr(ctypes, "windll").kernel32.GlobalMemoryStatusEx(status)  # noqa: B009
    return float(status[1])


def container_memory(root: Path = _CGROUPS, membership: Path = Path("/proc/self/cgroup")) -> list[float]:
    """The caps of this process's control group and of those above it, under versions 1 and 2."""
    groups = [Path("/")]
    with suppress(OSError):
        groups += [Path(line.split(":", 2)[-1]) for line in membership.read_text().splitlines()]
    caps = []
    for group in {str(one).lstrip("/") for own in groups for one in (own, *own.parents)}:
        for file in (root / group / "memory.max", root / "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # "max" is no cap
                caps.append(float(file.read_text()))
    return caps


@cache
def _machine_memory() -> float:
    """The bytes that this process can have: the least of physical memory and the caps upon it."""
    if sys.platform == "win32":
        return _windows_memory()
    import resource

    caps = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")), *container_memory()]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        caps.append(float(address_space))
    return min(caps)


def memory_limit() -> float:
    """The bytes that one job may plan to use: half of what the process can have, unless set."""
    setting = os.environ.get(MEMORY_VARIABLE)
    if setting is None:
        return _machine_memory() / 2
    try:
        return float(setting) * 1e9
    except ValueError:
        raise LagwiseError(f"{MEMORY_VARIABLE} must be a number of gigabytes; got {setting!r}.") from None


def check_memory(n_bytes: float, job: str, remedy: str) -> None:
    """Refuse a job before it allocates. `remedy` is a sentence that names the setting to lower."""
    limit = memory_limit()
    if n_bytes > limit:
        raise LagwiseError(
            f"{job} would need about {min(n_bytes, 1e300) / 1e9:,.3g} GB, over the limit of "
            f"{limit / 1e9:.3g} GB. {remedy} The variable {MEMORY_VARIABLE} sets the limit."
        )
