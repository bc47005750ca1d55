"""Write a file whole or not at all. Saved models, reports, pictures and tables are all written here."""

import errno
import os
import secrets
import shutil
from pathlib import Path

from lagwise.errors import LagwiseError, brief


def _replace(target: Path, content: bytes) -> None:
    """Write a draft in the target's folder, with the target's permissions, and rename it over the target."""
    if target.exists() and not os.access(target, os.W_OK):
        # A rename would go through, as it asks only the folder.
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    draft = target.with_name(f".lagwise-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: str | os.PathLike[str], text: str | bytes) -> None:
    """Write beside the target, then rename, so that a failure leaves any old file as it was."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise LagwiseError(f"Expected the path of a file to write; got {brief(path)}.")
    given = Path(os.path.expanduser(path))
    content = text.encode(errors="backslashreplace") if isinstance(text, str) else text
    try:
        if given.exists() and not given.is_file():
            # A pipe or device cannot be renamed over, and a folder gives the right error.
            given.write_bytes(content)
        else:
            _replace(Path(os.path.realpath(given)), content)
    except OSError as error:
        raise LagwiseError(
            f"Could not write {str(given)!r}: {error.strerror or error}. Any earlier file there is unchanged. "
            "Check that the folder exists, is writable and has room."
        ) from error
