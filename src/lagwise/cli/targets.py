"""Check where a command will write before its work starts, and write its pictures.

`app` imports this module through the questions, so it imports NumPy only inside functions.
"""

import io
import os
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from lagwise.errors import LagwiseError


def _is_same_file(target: Path, source: str) -> bool:
    """Say whether the target is the input file `source`, perhaps under another name, as a hard link is.

    The source "-" is standard input, which may be redirected from the target. A file that does not exist, and an
    input that is no regular file, cannot be overwritten.
    """
    with suppress(OSError, ValueError, AttributeError):
        read = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(os.path.expanduser(source))
        return stat.S_ISREG(read.st_mode) and os.path.samestat(read, target.stat())
    return False


def check_targets(sources: list[str], *targets: str | None) -> None:
    """Refuse a target that cannot be written, or that would replace one of the `sources` or another target."""
    taken = {Path(os.path.expanduser(source)).resolve() for source in sources}
    for target in filter(None, targets):
        path = Path(os.path.expanduser(target)).resolve()
        if path in taken or any(_is_same_file(path, source) for source in sources):
            raise LagwiseError(
                f"Writing {target!r} would replace another file of this command. Choose another name."
            )
        if path.is_dir() or not path.parent.is_dir():
            raise LagwiseError(f"Cannot write {target!r}. Name a file in a folder that exists.")
        taken.add(path)


def picture_format(path: str | None) -> str | None:
    """The format that the suffix of --plot names, or None without that option. Any other suffix is an error."""
    if path is None:
        return None
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in ("png", "svg", "pdf"):
        raise LagwiseError(f"--plot must end in .png, .svg or .pdf; got {path!r}.")
    return kind


def write_figure(figure: Any, path: str) -> None:
    """Write a Matplotlib figure whole or not at all."""
    from lagwise.data.writing import write_atomically

    picture = io.BytesIO()
    figure.savefig(picture, format=picture_format(path), dpi=150)
    write_atomically(path, picture.getvalue())


def write_picture(result: Any, path: str | None) -> None:
    """Write the plot of a result, if --plot gave a path."""
    if path is not None:
        write_figure(result.plot(), path)
