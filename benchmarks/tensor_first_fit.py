"""The default tensor's first fit on a machine, which compiles its sampler, beside its second."""

import os
import tempfile
import time
from unittest import mock

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows
from simulators.tensor_cases import draw_chain


def _two_fits(n_states):
    y, model, seconds = draw_chain(n_states, (1, 3), 1000, 0)[0], lw.TensorMarkovChain(random_state=0), []
    for _ in range(2):
        start = time.perf_counter()
        model.fit(y)
        seconds.append(time.perf_counter() - start)
    return seconds


def rows():
    for n_states in (2, 8):  # over 5 levels, the moves that split and merge are compiled too
        with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
            (first, second), peak = in_fresh_process(_two_fits, n_states)
        yield Row(
            f"Hard tensor, first fit, {n_states} states, 1,000 rows", first, peak, "the second fit", second
        )


if __name__ == "__main__":
    print_rows(rows())
