"""The command line. It imports NumPy and the models only inside a command, so that `--help` is quick."""

import atexit
import gc
import logging
import os
import sys
import warnings
from typing import Any

from lagwise.errors import LagwiseError

USAGE_ERROR = 2


def _say(prefix: str, message: object) -> None:
    text = "".join(
        character if character.isprintable() else ascii(character)[1:-1] for character in str(message)
    )
    print(f"{prefix}: {text}", file=sys.stderr)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("Warning", message)


def _collect_rarely() -> None:
    """Imports make many lasting objects, which the collector would walk again and again, and at exit."""
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)


def _write_whole_labels(stream: Any) -> None:
    """A file or pipe gets UTF-8, whatever the code page. A terminal gets escapes for what it cannot show."""
    if hasattr(stream, "reconfigure"):
        stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")


def main(arguments: list[str] | None = None) -> None:
    """Run one command. A user's mistake exits with 2 and a message, never a traceback."""
    if arguments is None:  # the process is ours
        _collect_rarely()
    from lagwise.cli.app import app

    for stream in (sys.stdout, sys.stderr):
        _write_whole_labels(stream)
    logger, handler = logging.getLogger("lagwise"), logging.StreamHandler(sys.stderr)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    usual, warnings.showwarning = warnings.showwarning, _show_warning
    try:
        app(arguments, prog_name="lagwise")
    except LagwiseError as error:
        _say("Error", error)
        sys.exit(USAGE_ERROR)
    except MemoryError:
        _say("Error", "Memory ran out. Look less far back, or use fewer rows or covariates.")
        sys.exit(USAGE_ERROR)
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    finally:
        warnings.showwarning = usual
        logger.removeHandler(handler)
