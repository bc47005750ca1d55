"""How often does each verdict of `check` flag a right model, and how often does it catch a wrong one?

    python -m replication.check_power [--runs 150] [--seed 0]

A first-order chain is fitted to the stations of `simulators.stations`. For the false alarms it is the right model.
For each catch, one fault is planted, and only the verdict that is meant for it counts.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import lagwise as lw
from simulators.stations import station_frame, station_sequences

RUNS_PER_FAULT_RUN = 5


class Setting(NamedTuple):
    """The data that are checked. The model is fitted to those, or to `fitted_days` of other data."""

    stations: int
    days: int
    fitted_days: int | None
    holes: float = 0.0
    weight_spread: float = 0.0


SETTINGS = {
    "fitted rows": Setting(2, 1096, None),
    "new rows": Setting(2, 1096, 1096),
    "small fit, 10% holes": Setting(2, 1096, 150, holes=0.1),
    "10 weighted stations": Setting(10, 731, 731, weight_spread=0.7),
}


class Fault(NamedTuple):
    """`planted` are arguments of `station_frame`. A pair of values alternates between the stations."""

    verdict: str
    planted: dict
    static: tuple = ("station",)


FAULTS = {
    "The last state's log-odds grew from 1 to 1.5 since the fit": Fault("calibration", {"memory": 1.5}),
    "The state two days back adds 0.3 either way": Fault("lags", {"second_lag": 0.3}),
    "Staying gains 0.4 times the log of the spell": Fault("run lengths", {"ageing": 0.4}),
    "A covariate has a slope of 0.3": Fault("covariates and other series", {"slope": 0.3}),
    "A yearly cosine of 0.5": Fault("season", {"seasons": (0.5, 0.5)}),
    "Cosines of 0.7 and -0.7, by station": Fault("season", {"seasons": (0.7, -0.7)}),
    "The same, with no covariate for the station": Fault("season", {"seasons": (0.7, -0.7)}, ()),
    "Levels of 0.4 and -0.4, by station": Fault("shares", {"levels": (0.4, -0.4)}),
    "The same levels, with no covariate": Fault("shares", {"levels": (0.4, -0.4)}, ()),
}


def drawn(setting, days, planted, static, rng):
    planted = {"seasons": (0, 0)} | planted
    by_station = {
        name: np.resize(one, setting.stations) for name, one in planted.items() if isinstance(one, tuple)
    }
    frame = station_frame(rng, days=days, **planted | by_station)
    frame["rain"] = frame["rain"].mask(rng.random(len(frame)) < setting.holes)
    frame["weight"] = rng.lognormal(0, setting.weight_spread, setting.stations)[frame["id"]]
    return station_sequences(
        frame, static, covariates=["x"], weight="weight" if setting.weight_spread else None
    )


def failures(setting, planted, static, rng):
    """Whether each verdict failed in one run."""
    data = training = drawn(setting, setting.days, planted, static, rng)
    if setting.fitted_days:
        before = {name: value for name, value in planted.items() if name != "memory"}
        training = drawn(setting, setting.fitted_days, before, static, rng)
    return lw.check(lw.MarkovChain(order=1).fit(training), data, max_lag=5).verdicts["result"] == "fail"


def failure_table(setting, planted, static, runs, rng):
    return pd.DataFrame([failures(setting, planted, static, rng) for _ in range(runs)])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=150)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rng, fault_runs = np.random.default_rng(options.seed), max(options.runs // RUNS_PER_FAULT_RUN, 1)
    false = {name: failure_table(one, {}, ("station",), options.runs, rng) for name, one in SETTINGS.items()}
    print(f"| Verdict | The fault | {' | '.join(SETTINGS)} |\n|---|---|{'--:|' * len(SETTINGS)}")
    for words, fault in FAULTS.items():
        cells = []
        for name, setting in SETTINGS.items():
            caught = "-"  # a change since the fit cannot show on the fitted rows
            if setting.fitted_days or "memory" not in fault.planted:
                failed = failure_table(setting, fault.planted, fault.static, fault_runs, rng)[fault.verdict]
                caught = f"{100 * failed.mean():.0f}"
            cells.append(f"{100 * false[name][fault.verdict].mean():.1f} / {caught}")
        print(f"| {fault.verdict} | {words} | {' | '.join(cells)} |", flush=True)
    print(f"| any | | {' | '.join(f'{100 * one.any(axis=1).mean():.1f}' for one in false.values())} |")


if __name__ == "__main__":
    main()
