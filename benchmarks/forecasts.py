"""Forecasts for one live history and for whole panels, long simulations, outcomes, and attribution."""

import time
from functools import partial

import numpy as np
import pandas as pd

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, print_rows, warm_seconds
from lagwise.registry import model_named
from simulators.shared_data import SHARED_DATA

STEPS = 12


def source():
    """Four states, with lags 1, 2 and 4."""
    laws = np.random.default_rng(0).dirichlet(np.full(4, 0.7), size=(4, 4, 4))
    return lw.MarkovChain.from_parameters(laws, lags=[1, 2, 4])


def panel(n_sequences, length=10):
    return lw.Sequences(source().simulate(length, n_sequences=n_sequences, random_state=0))


def precision(result):
    return (
        "exact" if result.attrs["exact"] else f"standard error at most {result.attrs['standard_error']:.2g}"
    )


def timed(job, run):
    return Row(job, warm_seconds(run), note=precision(run()))


def million_seconds(model):
    data = panel(1_000_000, 6)
    model.forecast(panel(100), STEPS)
    start = time.perf_counter()
    model.forecast(data, STEPS)
    return time.perf_counter() - start


def real_rows():
    if (mvad := SHARED_DATA / "mvad.csv").exists():
        careers = lw.read(mvad, wide="Jul.93:Jun.99", id="id")
        yield timed(
            "Forecast 12 steps, mvad, `AutoChain`",
            partial(lw.AutoChain().fit(careers).forecast, careers, STEPS),
        )
    if (path := SHARED_DATA / "journeys.csv").exists():
        journeys = lw.read(path, sequence="path", ends={"buy": "total_conversions", "quit": "total_null"})
        for name, model in (("first-order chain", lw.MarkovChain(1)), ("context tree", lw.ContextTree())):
            yield timed(
                f"Attribution, 88,387 journeys, {name}", partial(lw.attribution, model.fit(journeys), "buy")
            )


def live_rows():
    """One history of six events from a hospital's log, which has 17 states with its end."""
    if not (path := SHARED_DATA / "sepsis_log.csv").exists():
        return
    log = pd.read_csv(path)[["case", "activity"]]
    cases = lw.Sequences.from_frame(log, "activity", id="case", ends="END")
    history = log["activity"][:6].tolist()
    for name in ("chain", "tree", "sparse-chain", "mtd", "sparse-mtd", "logit", "boosting", "additive"):
        model = model_named(name, has_covariates=False).fit(cases)
        yield Row(
            f"Next step of one history, `{name}`",
            warm_seconds(partial(model.forecast, history, 1)),
            against="its `predict_proba`",
            against_seconds=warm_seconds(partial(model.predict_proba, history)),
        )
    running = log[log["case"] < 100].groupby("case").head(6)
    yield timed("Outcomes of one running case, `AdditiveChain`", partial(lw.outcomes, model, history))
    yield timed("Outcomes of 100 running cases, `AdditiveChain`", partial(lw.outcomes, model, running))


def rows():
    yield from live_rows()
    days = lw.Sequences.from_frame(lw.datasets.load_seattle_weather(as_frame=True), "rain", time="date")
    yield timed(
        "Forecast 100 days, `AdditiveChain`", partial(lw.AdditiveChain().fit(days).forecast, days, 100)
    )
    data = panel(10_000)
    models = {"first-order chain": lw.MarkovChain(1).fit(data), "context tree": lw.ContextTree().fit(data)}
    for name, model in models.items():
        yield timed(f"Forecast 12 steps, 10,000 sequences, {name}", partial(model.forecast, data, STEPS))
    for name, model in models.items():
        yield Row(
            f"Forecast 12 steps, a million sequences, {name}", *in_fresh_process(million_seconds, model)
        )
    tree = lw.ContextTree().fit(source().simulate(100_000, random_state=0))
    yield Row(
        "Simulate 100,000 steps, context tree", warm_seconds(partial(tree.simulate, 100_000, random_state=0))
    )
    yield from real_rows()


if __name__ == "__main__":
    print_rows(rows())
