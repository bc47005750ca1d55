"""Run a compiled parser in a process of its own, for the readers of workbooks and of Stata, SPSS and SAS files.

A damaged file can make such a parser crash, loop or ask for all the memory, and only xlsx, being XML, can be
checked beforehand. The other process runs the program `parser_process`. Where no Python can be started, as in a
frozen application, the parser runs in this process, without that protection.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from lagwise.data.limits import check_memory, memory_limit
from lagwise.data.readers.binary import parser_process
from lagwise.data.readers.source import SMALLER_FILE, Bytes
from lagwise.errors import LagwiseError

# The parser's allowance of processor time grows with the file. A packed workbook is the slowest per byte.
_LEAST_SECONDS, _BYTES_PER_SECOND = 20, 20_000
_PATIENCE = 20  # how many times that allowance may pass on the clock of a busy machine


def _interpreters() -> list[str]:
    """The programs that may be this version of Python, the likeliest first.

    Where Python is embedded, as in uWSGI or QGIS, `sys.executable` is the host program or None. To run that
    would start the host again.
    """
    if getattr(sys, "frozen", False):
        return []
    own = Path(sys.executable or "")
    candidates = [own] if own.name.lower().startswith("python") else []
    name = "python.exe" if sys.platform == "win32" else "bin/python{}.{}".format(*sys.version_info)
    candidates += [Path(sys.exec_prefix, name), Path(sys.base_exec_prefix, name)]
    return [str(path) for path in dict.fromkeys(candidates) if path.is_file()]


def _answer(request: dict[str, Any], seconds: int) -> tuple[str, Any]:
    """What `parser_process.answer` returns, from the first interpreter that starts, or else from this one."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "OPENBLAS_NUM_THREADS": "1",
    }
    for interpreter in _interpreters():
        try:
            done = subprocess.run(
                [interpreter, "-P", parser_process.__file__],
                input=pickle.dumps((request, seconds)),
                capture_output=True,
                env=environment,
                timeout=_PATIENCE * seconds,
            )
        except OSError:
            continue
        _, has_started, pickled = done.stdout.partition(parser_process.STARTED)
        if has_started:  # so a failure is the file's doing, and must not be repeated in this process
            done.check_returncode()
            return pickle.loads(pickled)
    return parser_process.answer(**request)


def parse_apart(job: str, data: Bytes, what: str, remedy: str, **request: Any) -> Any:
    """The result of a `job` of `parser_process` on the bytes of a file. `request` holds its other arguments.

    For the error of a damaged file, `what` names the kind of file and `remedy` is the closing sentence.
    """
    try:
        with tempfile.TemporaryDirectory(prefix="lagwise-") as folder:
            path = Path(folder, "data")
            path.write_bytes(data)
            request |= {"job": job, "path": str(path), "limit": memory_limit()}
            outcome, result = _answer(request, _LEAST_SECONDS + len(data) // _BYTES_PER_SECOND)
    except subprocess.SubprocessError:
        raise LagwiseError(f"The {what} is damaged, or too large for the memory limit. {remedy}") from None
    except OSError as error:
        raise LagwiseError(
            f"The reader of the {what} could not start: {error}. Check that the temporary folder has room."
        ) from None
    if outcome == "large":
        check_memory(result, f"Reading the {what}", SMALLER_FILE)
    if outcome == "absent":
        raise LagwiseError(f"Reading the {what} needs the package {result}. Install lagwise again.")
    if outcome != "read":
        raise LagwiseError(f"The {what} is damaged ({str(result)[:100]}). {remedy}")
    return result
