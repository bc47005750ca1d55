"""Send folds, refits and chains to a Dask cluster, for the command line's `--scheduler`."""

from collections.abc import Iterator
from contextlib import contextmanager

import joblib

from lagwise.errors import LagwiseError

_CONNECT_SECONDS = 10


@contextmanager
def on_cluster(address: str) -> Iterator[None]:
    """Within this block, run the parallel tasks of `joblib` on the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise LagwiseError("--scheduler needs Dask. Install lagwise with its 'dask' extra.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise LagwiseError(
            f"No Dask scheduler answers at {address!r} ({error}). Check the address."
        ) from None
    with client, joblib.parallel_config(backend="dask"):
        yield
