"""Check where a command will write."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

from lagwise.errors import LagwiseError


def _is_read(target: Path, source: str) -> bool:
    """Whether the target is that file under any name. "-" may be redirected from it."""
    with suppress(OSError, ValueError, AttributeError):
        read = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(os.path.expanduser(source))
        return stat.S_ISREG(read.st_mode) and os.path.samestat(read, target.stat())
    return False


def check_targets(sources: list[str], *targets: str | None) -> None:
    """Refuse before the work starts, so that neither it nor an input is lost."""
    taken = {Path(os.path.expanduser(source)).resolve() for source in sources}
    for target in filter(None, targets):
        path = Path(os.path.expanduser(target)).resolve()
        if path in taken or any(_is_read(path, source) for source in sources):
            raise LagwiseError(
                f"Writing {target!r} would replace another file of this command. Choose another name."
            )
        if path.is_dir() or not path.parent.is_dir():
            raise LagwiseError(f"Cannot write {target!r}. Name a file in a folder that exists.")
        taken.add(path)
