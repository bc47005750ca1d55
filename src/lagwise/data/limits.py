"""The stated limits on input. Past one, lagwise refuses at once and names the setting."""

import os
import sys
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

_ASSUMED_MEMORY = 16e9  # where the system does not say


@cache
def _machine_memory() -> float:
    if sys.platform == "win32":
        return _ASSUMED_MEMORY
    import resource

    caps = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        caps.append(float(address_space))
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
        caps.append(float(text))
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
