"""The command line. It imports NumPy and the models only inside a command, so that `--help` is quick."""

import atexit
import gc
import logging
import sys
import warnings
from typing import Any

from lagwise.cli.streams import checked_streams
from lagwise.errors import LagwiseError

USAGE_ERROR = 2


def _say(prefix: str, message: object) -> None:
    """Print one line to standard error, with control characters spelt out, as a label may hold any."""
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


def main(arguments: list[str] | None = None) -> None:
    """Run one command. A user's mistake exits with 2 and a message, never a traceback."""
    if arguments is None:  # the process is ours
        _collect_rarely()
    from lagwise.cli.app import app

    logger, handler = logging.getLogger("lagwise"), logging.StreamHandler(sys.stderr)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    usual, warnings.showwarning = warnings.showwarning, _show_warning
    try:
        with checked_streams():
            app(arguments, prog_name="lagwise")
    except LagwiseError as error:
        _say("Error", error)
        sys.exit(USAGE_ERROR)
    except MemoryError:
        _say("Error", "Memory ran out. Look less far back, or use fewer rows or covariates.")
        sys.exit(USAGE_ERROR)
    finally:
        warnings.showwarning = usual
        logger.removeHandler(handler)
