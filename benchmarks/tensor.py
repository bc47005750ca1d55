"""The tensor samplers: time per sweep, effective draws per second, and growth.

python -m benchmarks.tensor
"""

import time
import warnings

import numpy as np
import pandas as pd

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows, warm_seconds
from lagwise.models.base.protocol import fitted_model
from lagwise.models.tensor.predictors import Predictors
from lagwise.models.tensor.sampling.run_chains import RunLength, sample
from lagwise.models.tensor.soft.sampler import SoftSampler
from simulators.shared_data import SHARED_DATA
from simulators.tensor_cases import CASES, draw_chain

PAPER_SECONDS = 1800.0


def case_g(length, seed=0):
    return draw_chain(*CASES["G"], length, seed)[0]


def fit_seconds(y, **settings):
    """The time of a fit, after a short one has loaded the kernels, and the model."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lw.ConvergenceWarning)
        settings = {"random_state": 0, "n_jobs": 1} | settings
        lw.TensorMarkovChain(**settings | {"iterations": 10, "burn_in": 0, "thin": 1}).fit(y[:500])
        start = time.perf_counter()
        model = lw.TensorMarkovChain(**settings).fit(y)
        return time.perf_counter() - start, model


def soft_sampler(y, moves):
    """The estimator always uses the extra moves, so the paper's plain sampler is set up here."""
    model = fit_seconds(y[:500], clustering="soft", iterations=10)[1]
    data = fitted_model(model).encode(y)[0]
    fitted = np.arange(10, len(y))
    rows = Predictors.learn(data, fitted, 10, 4).design(data, fitted)[0]
    return SoftSampler(rows, model._prior(rows, 10), moves)


def against_plain(name, y, sweeps=20_000):
    seconds, sizes = [], []
    for moves in (True, False):
        sampler, start = soft_sampler(y, moves), time.perf_counter()
        trace = sample(sampler, RunLength(sweeps, None, None, 4), 10, np.random.default_rng(0), 1)[0]
        seconds.append(time.perf_counter() - start)
        # A number of lags that never changed is worth one draw a chain.
        sizes.append(np.nan_to_num(trace.model_diagnoses["number of lags"].ess, nan=4))
    note = f"{sizes[0] / seconds[0]:,.1f} against {sizes[1] / seconds[1]:,.1f} effective draws a second"
    job = f"Soft, one effective draw of the number of lags, {name}"
    return Row(job, seconds[0] / sizes[0], None, "the six steps alone", seconds[1] / sizes[1], note)


def sweep_seconds(length):
    sampler, generator = soft_sampler(case_g(length), True), np.random.default_rng(0)
    state, slots = sampler.start(0, generator), np.full(max(100, 1_000_000 // length), -1)
    for remaining in reversed(range(sampler.preparations)):
        state = sampler.prepare(state, remaining, generator)

    def job():
        nonlocal state
        state = sampler.run(state, generator, slots, np.empty((0, 10), np.uint8), np.empty((0, 2)))

    return warm_seconds(job, 0.5) / len(slots)


def rows():
    settings = {"clustering": "soft", "chains": 1, "iterations": 50_000, "burn_in": 10_000, "thin": 5}
    times = sorted(fit_seconds(case_g(500, seed), **settings)[0] for seed in range(3))
    note = f"median of 3 data sets; {times[0]:.2f} to {times[2]:.2f} s"
    yield Row(
        "Soft, 50,000 sweeps, case G, T = 500", times[1], None, "the paper's MATLAB", PAPER_SECONDS, note
    )
    yield against_plain("case G", case_g(500))
    if (SHARED_DATA / "pewee.csv").exists():
        yield against_plain("seizures", pd.read_csv(SHARED_DATA / "seizures.csv")["seizure"].to_numpy()[:200])
        yield against_plain("pewee", pd.read_csv(SHARED_DATA / "pewee.csv")["phrase"].to_numpy()[:500])
    for length in (1_000, 10_000, 100_000):
        seconds = sweep_seconds(length)
        floor = warm_seconds(lambda n=length: np.random.default_rng(0).random(3 * n), 0.1)
        note = f"{seconds / length * 1e9:.0f} ns a row"
        yield Row(
            f"Soft, one sweep, T = {length:,}", seconds, None, "drawing 3 T uniform numbers", floor, note
        )


def default_fit(n_states, lags, length, max_lag):
    y = draw_chain(n_states, lags, length, 0)[0]
    seconds, model = fit_seconds(y, max_lag=max_lag, clustering="hard")
    return seconds, warm_seconds(lambda: model.score(y), 0.1), model.lags_


def growth():
    shapes = [(3, (1, 4, 8), length, 10) for length in (5_000, 50_000, 500_000)]
    for shape in (*shapes, (17, (1, 3), 5_000, 10), (2, (1, 30, 300), 5_000, 400)):
        (seconds, floor, lags), peak = in_fresh_process(default_fit, *shape)
        job = f"Hard, {shape[0]} states, T = {shape[2]:,}, max_lag = {shape[3]}"
        yield Row(job, seconds, peak, "scoring the rows once", floor, f"lags {lags}")


if __name__ == "__main__":
    print_rows(rows())
    print()
    print_rows(growth())
