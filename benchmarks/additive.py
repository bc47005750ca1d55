"""`AdditiveChain` beside LightGBM on the arena, `explain`, `AutoChain`, and growth to a million rows."""

import importlib.util
import itertools
import time
import warnings

import numpy as np

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows, warm_seconds
from lagwise.models.base.protocol import fitted_model
from simulators import arena, lookalikes
from simulators.shared_data import SHARED_DATA


def once(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def lightgbm_seconds(model, data):
    """The arena's `expert_boosting`: 4 and 16 leaves, each stopped on a fifth of the rows. Inputs are not timed."""
    if importlib.util.find_spec("lightgbm") is None:
        return None
    import lightgbm

    from lagwise.models.lag_classifier.boosting_inputs import inputs_by_name

    coded = fitted_model(model).encode(data)[0]
    rows = np.flatnonzero(coded.y >= 0)
    matrix = np.hstack(list(inputs_by_name(model._fitted.reader.read(coded, rows)).values())).astype(float)
    y, cut, n_states = coded.y[rows], len(rows) * 4 // 5, coded.n_states[0]
    options = {"objective": "multiclass", "num_class": n_states} if n_states > 2 else {"objective": "binary"}

    def tune():
        for leaves in (4, 16):
            lightgbm.train(
                options | {"num_leaves": leaves, "learning_rate": 0.05, "verbose": -1},
                lightgbm.Dataset(matrix[:cut], y[:cut]),
                2000,
                valid_sets=[lightgbm.Dataset(matrix[cut:], y[cut:])],
                callbacks=[lightgbm.early_stopping(30, verbose=False)],
            )

    return once(tune)


def rows():
    warnings.simplefilter("ignore", lw.LagwiseWarning)
    for kind, n_states in (("season", 2), ("drift", 4), ("individual", 6)):
        data = lookalikes.draw(kind, n_states, 0, 0.25, n_rows=5000)
        yield Row(
            f"`explain`, 5,000 rows, {n_states} states, {kind} and a lag",
            warm_seconds(lambda data=data: lw.explain(data)),
        )
    misread = lookalikes.misread(3, 0, 0.1)
    yield Row("`explain`, 4,000 rows, 3 states, reporting error", warm_seconds(lambda: lw.explain(misread)))
    if SHARED_DATA.exists():
        lw.AutoChain().fit(arena.load("hang_seng")[0])  # to load the kernels
        for name in arena.NAMES:
            data, model = arena.load(name)[0], lw.AdditiveChain()
            seconds = once(lambda data=data, model=model: model.fit(data))
            yield Row(f"`AdditiveChain`, {name}", seconds, None, "LightGBM", lightgbm_seconds(model, data))
            yield Row(f"`AutoChain`, {name}", once(lambda data=data: lw.AutoChain().fit(data)))


def long_fit_seconds(n):
    laws = np.random.default_rng(0).dirichlet(np.full(5, 2.0), 25)
    y = lw.MarkovChain.from_parameters(laws).simulate(n, random_state=0)
    lw.AdditiveChain().fit(y[:500])
    return once(lambda: lw.AdditiveChain().fit(y))


def many_states_seconds(n_states):
    """The next state follows the last or the one before, each by a sparse table of its own."""
    generator, y = np.random.default_rng(0), [0, 1]
    tables = generator.dirichlet(np.full(n_states, 0.1), (2, n_states))
    for lag in generator.choice([1, 2], 5000, p=[0.6, 0.4]):
        y.append(generator.choice(n_states, p=tables[lag - 1, y[-lag]]))
    lw.AdditiveChain().fit(lookalikes.sticky(3, 0, 500))
    return once(lambda: lw.AdditiveChain().fit(y))


def growth():
    yield Row("`AdditiveChain`, 64 states, n = 5,000", *in_fresh_process(many_states_seconds, 64))
    for n in (100_000, 1_000_000):
        yield Row(f"`AdditiveChain`, 5 states, n = {n:,}", *in_fresh_process(long_fit_seconds, n))


if __name__ == "__main__":
    print_rows(itertools.chain(rows(), growth()))
