"""An iteration of a hidden chain's EM beside hmmlearn's, if that is installed, and whole fits of long data."""

import importlib.util
import itertools
from functools import partial

import numpy as np

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows, warm_seconds
from lagwise.models.base.protocol import fitted_model
from lagwise.models.hidden_chain import em
from lagwise.models.hidden_chain.starts import HiddenStarts, HiddenStructure
from lagwise.models.hidden_chain.trellis import Spans, lay_out
from simulators.hidden import sticky

N_HIDDEN, N_LABELS, N_ROWS = 4, 8, 1_000_000
PEER_ITERATIONS = 3


def sample(n):
    """Each hidden state favours two labels of its own."""
    rng = np.random.default_rng(0)
    labels = (2 * sticky(n, 0.9, N_HIDDEN, rng) + rng.integers(2, size=n)).astype(np.int8)
    return np.where(rng.random(n) < 0.3, rng.integers(N_LABELS, size=n, dtype=np.int8), labels)


def iteration_seconds(sequences):
    """An E step and an M step over every row. Identical sequences are not merged, as they are in a fit."""
    model = lw.HiddenMarkovChain.from_parameters([[1.0]], np.ones((1, N_LABELS)))
    data = fitted_model(model).encode(sequences)[0]
    spans = Spans(data.offsets[:-1], data.offsets[1:])
    start = HiddenStarts(data, spans, 0, np.random.default_rng(0)).make(HiddenStructure(N_HIDDEN), 0)
    laid_out = lay_out(data, spans, start)
    return warm_seconds(lambda: em.maximise(laid_out, em.expect(laid_out, start)))


def hmmlearn_seconds(sequences):
    if importlib.util.find_spec("hmmlearn") is None:
        return None
    from hmmlearn.hmm import CategoricalHMM

    make_peer = partial(
        CategoricalHMM,
        N_HIDDEN,
        n_iter=PEER_ITERATIONS,
        tol=-np.inf,
        implementation="scaling",
        random_state=0,
    )
    labels, lengths = sequences.reshape(-1, 1).astype(np.int64), [sequences.shape[1]] * len(sequences)
    return warm_seconds(lambda: make_peer().fit(labels, lengths)) / PEER_ITERATIONS


def fit_seconds(n):
    labels = sample(n)
    return warm_seconds(lambda: lw.HiddenMarkovChain(N_HIDDEN).fit(labels))


def rows():
    for length, shape in ((N_ROWS, "one sequence"), (8, "sequences of 8")):
        sequences = sample(N_ROWS).reshape(-1, length)
        job = f"An EM iteration of `HiddenMarkovChain`, {N_ROWS:,} steps in {shape}"
        yield Row(job, iteration_seconds(sequences), None, "hmmlearn, scaling", hmmlearn_seconds(sequences))


def growth():
    for n in (100_000, 10_000_000):
        yield Row(f"`HiddenMarkovChain({N_HIDDEN})`, {n:,} steps", *in_fresh_process(fit_seconds, n))


if __name__ == "__main__":
    print_rows(itertools.chain(rows(), growth()))
