"""Run a compiled parser in a process of its own.

A damaged file can make such a parser crash, loop or ask for all the memory. Only xlsx, being XML, can be
checked beforehand.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from lagwise.data.limits import check_memory, memory_limit
from lagwise.data.readers.source import SMALLER_FILE, Bytes
from lagwise.errors import LagwiseError

_PROGRAM = Path(__file__).with_name("parser_process.py")
_LEAST_SECONDS, _BYTES_PER_SECOND = 20, 20_000  # of processor time; a packed workbook is the slowest
_PATIENCE = 20  # how much longer than that a busy machine may take


def parse_apart(job: str, data: Bytes, what: str, remedy: str, **request: Any) -> Any:
    """The result of a job of `parser_process`. `what` names the kind of file."""
    seconds = _LEAST_SECONDS + len(data) // _BYTES_PER_SECOND
    settings = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "OPENBLAS_NUM_THREADS": "1",
    }
    try:
        with tempfile.TemporaryDirectory(prefix="lagwise-") as folder:
            path = Path(folder, "data")
            path.write_bytes(data)
            request |= {"job": job, "path": str(path), "limit": memory_limit(), "seconds": seconds}
            done = subprocess.run(
                [sys.executable, "-P", str(_PROGRAM)],
                input=pickle.dumps(request),
                capture_output=True,
                env=settings,
                timeout=_PATIENCE * seconds,
                check=True,
            )
    except subprocess.SubprocessError:
        raise LagwiseError(f"The {what} is damaged, or too large for the memory limit. {remedy}") from None
    except OSError as error:
        raise LagwiseError(
            f"The reader of the {what} could not start: {error}. Check that the temporary folder has room."
        ) from None
    outcome, result = pickle.loads(done.stdout)
    if outcome == "large":
        check_memory(result, f"Reading the {what}", SMALLER_FILE)
    if outcome == "absent":
        raise LagwiseError(f"Reading the {what} needs the package {result}. Install lagwise again.")
    if outcome != "read":
        raise LagwiseError(f"The {what} is damaged ({str(result)[:100]}). {remedy}")
    return result
