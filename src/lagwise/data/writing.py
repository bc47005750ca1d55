"""Write a file whole or not at all."""

import os
import secrets
import shutil
from pathlib import Path

from lagwise.errors import LagwiseError


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Write beside the target, then rename, so that a failure leaves any old file as it was."""
    given = Path(path)
    try:
        if given.exists() and not given.is_file():
            # A pipe or device cannot be renamed over, and a folder gives the right error.
            given.write_text(text, encoding="utf-8")
            return
        target = given.resolve()
        draft = target.with_name(f".lagwise-{secrets.token_hex(8)}.tmp")
        try:
            with draft.open("x", encoding="utf-8", newline="") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise LagwiseError(
            f"Could not write {str(given)!r}: {error.strerror or error}. Any earlier file there is unchanged. "
            "Check that the folder exists, is writable and has room."
        ) from error
