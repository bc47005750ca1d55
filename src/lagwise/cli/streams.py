"""Prepare standard output and standard error for a command, so that no result is lost in silence.

Python lets a full disk pass unnoticed when output is unbuffered, and otherwise reports it with a traceback, often
only at exit. `main` runs every command within `checked_streams`, which turns any failure to write into one message.
"""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

from lagwise.errors import LagwiseError

_CLOSED_PIPE = (errno.EPIPE, errno.EINVAL)  # Windows reports the second


class _CheckedOutput(io.RawIOBase):
    """Passes bytes on to a file or pipe. The first failure raises a `LagwiseError`, and later bytes are dropped."""

    def __init__(self, target: Any) -> None:
        self._target, self._failed = target, False

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        if self._failed:
            return len(content)
        try:
            written = self._target.write(content)
            if written is None:
                raise OSError(errno.EAGAIN, os.strerror(errno.EAGAIN))
        except OSError as error:
            self._failed = True
            if error.errno in _CLOSED_PIPE:
                cause = "the program that was reading it has closed the pipe."
            else:
                cause = f"{error.strerror or error}. Check that its destination has room, and run again."
            raise LagwiseError(f"The output is incomplete: {cause}") from error
        return written


def _keep_labels_whole(stream: Any) -> None:
    """A file or pipe gets UTF-8, whatever the code page. A terminal gets escapes for what it cannot show."""
    if hasattr(stream, "reconfigure"):
        stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")


@contextmanager
def checked_streams() -> Iterator[None]:
    """Within this, output to a file or pipe is either written in full or raises a `LagwiseError`."""
    for stream in (sys.stdout, sys.stderr):
        _keep_labels_whole(stream)
    if not hasattr(sys.stdout, "buffer") or sys.stdout.isatty():
        yield
        return
    sys.stdout.flush()
    target = getattr(sys.stdout.buffer, "raw", sys.stdout.buffer)
    # The buffered writer repeats a partial write until all is written, or until the system says why it cannot be.
    buffer = io.BufferedWriter(_CheckedOutput(target))
    with (
        io.TextIOWrapper(buffer, "utf-8", "backslashreplace", line_buffering=True) as checked,
        redirect_stdout(checked),
    ):
        yield
