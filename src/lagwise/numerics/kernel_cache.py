"""Where compiled kernels are kept on disk, and the checks that make them safe to reuse. Only `jit` calls this.

Numba's own cache notices an edit only in a kernel's own file, and it loads machine code without checking it. So
an upgrade could leave old kernels running, and a damaged file could crash every run. We therefore give Numba a
folder of our choosing for each kernel:

    <root>/lagwise-<installation>/<fingerprint of the sources>/<kernel>/

A new fingerprint starts an empty folder and removes the old ones. Each kernel's folder holds a checksum of
Numba's files, and is emptied if they no longer match it. A cache only saves time, so nothing here raises.
"""

import hashlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba

from lagwise.version import __version__

PACKAGE = Path(__file__).parents[1]

_CHECKSUM_FILE = "checksum"
_IMPORTED_MODULE = re.compile(rb"^from lagwise\.([\w.]+) import", re.MULTILINE)


def _digest(parts: Iterable[object]) -> str:
    """A short name for some texts or bytes. It is short because Windows limits a path to 260 characters."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else ascii(part).encode())
    return digest.hexdigest()[:10]


def fingerprint(package: Path) -> str:
    """A name that changes with the versions of lagwise and Numba, and with any source that kernels are made of.

    Those sources are the files that use Numba or `jit`, and the modules from which they import, as Numba compiles
    an imported constant into the kernel. An edit to any other file leaves the cache as it is.
    """
    sources = {path: path.read_bytes() for path in package.rglob("*.py")}
    compiled = {path for path, text in sources.items() if b"numerics.jit" in text or b"numba" in text}
    imported = {
        package.joinpath(*module.decode().split(".")).with_suffix(".py")
        for path in compiled
        for module in _IMPORTED_MODULE.findall(sources[path])
    }
    texts = [sources[path] for path in sorted(compiled | imported) if path in sources]
    return _digest([__version__, numba.__version__, *texts])


def _roots() -> list[Path]:
    """The places that may hold the cache, in Numba's order: the user's choice, the package, the user's own cache."""
    roots = [PACKAGE / "__pycache__"]
    if numba.config.CACHE_DIR:
        roots.insert(0, Path(numba.config.CACHE_DIR).absolute())
    if personal := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        roots.append(Path(personal))
    with suppress(RuntimeError):  # an account may have no home
        roots.append(Path.home() / ".cache")
    return roots


def _is_writable(folder: Path) -> bool:
    """Make the folder if need be, and try to write in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def current_folder() -> Path | None:
    """The folder for today's sources, or None if none can be written. Folders of earlier sources are removed.

    Environments may share a root, and Numba ignores bounds checking when it looks for a kernel. So each
    environment and each mode counts as an installation of its own, and leaves the others' folders alone.
    """
    installation = _digest([PACKAGE, sys.prefix, numba.config.BOUNDSCHECK])
    with suppress(OSError):
        name = fingerprint(PACKAGE)
        for root in _roots():
            folder = root / f"lagwise-{installation}" / name
            if _is_writable(folder):
                for stale in set(folder.parent.iterdir()) - {folder}:
                    shutil.rmtree(stale, ignore_errors=True)
                return folder
    return None


def _checksum(folder: Path) -> bytes:
    """Of Numba's index and data files, wherever it has put them within a kernel's folder."""
    return _digest(path.read_bytes() for path in sorted(folder.rglob("*.nb[ic]"))).encode()


def _is_sound(folder: Path) -> bool:
    try:
        return (folder / _CHECKSUM_FILE).read_bytes() == _checksum(folder)
    except OSError:
        return False


def checked_folder(kernel_name: str) -> Path | None:
    """A writable folder for one kernel that is either empty or matches its checksum. None if there is none."""
    parent = current_folder()
    if parent is None:
        return None
    folder = parent / _digest([kernel_name])
    if not _is_sound(folder):
        shutil.rmtree(folder, ignore_errors=True)
        if folder.exists():  # what cannot be removed must not be loaded
            return None
    return folder if _is_writable(folder) else None


def record_checksum(folder: Path) -> None:
    """Vouch for the files that Numba has just written in a kernel's folder."""
    with suppress(OSError):
        (folder / _CHECKSUM_FILE).write_bytes(_checksum(folder))
