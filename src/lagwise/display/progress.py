"""Show the progress of long work, such as a bootstrap or a sampler, on standard error.

Nothing appears for the first second, so quick calls stay silent.
"""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from lagwise.numerics.parallel import in_worker

_QUIET_SECONDS = 1.0
_SECONDS_BETWEEN_LINES = 5.0
_showing = threading.Lock()  # held by the one job whose progress is shown


class _Meter:
    """A bar in a terminal or notebook. Elsewhere, an occasional line to the `lagwise` logger."""

    def __init__(self, description: str, total: float) -> None:
        self.description, self.total, self.completed = description, total, 0.0
        self.next_report = time.monotonic() + _QUIET_SECONDS
        self.bar: Any = None
        self.lock = threading.Lock()

    def advance(self, amount: float = 1) -> None:
        """Count some work as done, and show it if the time has come."""
        with self.lock:
            self.completed += amount
            if self.bar is not None:
                self.bar.update(self.bar.task_ids[0], completed=self.completed)
            elif time.monotonic() >= self.next_report and self.completed < self.total:
                self._report()

    def _report(self) -> None:
        """Start the bar or, where nobody can see one, log a line."""
        if (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules:
            from rich.console import Console
            from rich.progress import Progress

            self.bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            self.bar.add_task(self.description, total=self.total, completed=self.completed)
            self.bar.start()
        else:
            logging.getLogger("lagwise").info(
                "%s: %.0f%%", self.description, 100 * self.completed / self.total
            )
            self.next_report = time.monotonic() + _SECONDS_BETWEEN_LINES


@contextmanager
def progress(description: str, total: float) -> Iterator[Callable[..., None]]:
    """Yield `advance(amount=1)`, which any thread may call. Only the outermost job is shown."""
    if in_worker() or not _showing.acquire(blocking=False):
        yield lambda amount=1: None
        return
    meter = _Meter(description, total)
    try:
        yield meter.advance
    finally:
        if meter.bar is not None:
            meter.bar.stop()
        _showing.release()
