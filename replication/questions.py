"""The error rates of `compare_groups`, `change_points` and `ChainMixture`, and imputation on mvad.

python -m replication.questions [--runs N] [groups] [changes] [mixture] [impute]
"""

import argparse

import numpy as np
import pandas as pd

import lagwise as lw
from simulators.questions import ENDING, LAW, OTHER, RARE, panel, series, walk, with_holes
from simulators.shared_data import SHARED_DATA
from simulators.stations import station_frame, station_sequences

STICKY = 0.97 * np.eye(3) + 0.01
SECOND_ORDER = np.array([LAW, OTHER, LAW])


def _uneven_lengths(rng):
    people = panel(LAW, 100, 60, rng, spread=1)
    return [one if number < 25 else one[:10] for number, one in enumerate(people)], np.arange(100) < 25


def _uneven_weights(rng):
    by = np.arange(100) < 30
    weights = rng.lognormal(0, np.where(by, 1.0, 0.2))
    return lw.Sequences(panel(LAW, 100, 30, rng, spread=1), weights=weights), by


def _copies(rng):
    people = np.column_stack([panel(LAW, 600, 4, rng), np.arange(600) % 2])
    distinct, copies = np.unique(people, axis=0, return_counts=True)
    return lw.Sequences(distinct[:, :-1], weights=copies), distinct[:, -1]


def _halves(states):
    return states.tolist(), np.arange(len(states)) % 2


NO_GROUP_EFFECT = {
    "One chain, 100 by 30": lambda rng: _halves(panel(LAW, 100, 30, rng)),
    "People differ": lambda rng: _halves(panel(LAW, 100, 30, rng, spread=1)),
    "People differ, 12 by 200": lambda rng: _halves(panel(LAW, 12, 200, rng, spread=1)),
    "People differ, 20% holes": lambda rng: _halves(with_holes(panel(LAW, 100, 30, rng, spread=1), 0.2, rng)),
    "People differ, an absorbing state": lambda rng: _halves(panel(ENDING, 100, 30, rng, spread=1)),
    "A 0.4% state": lambda rng: _halves(panel(RARE, 100, 30, rng)),
    "People differ; 25 by 60 against 75 by 10": _uneven_lengths,
    "People differ; sampling weights wilder in one group": _uneven_weights,
    "600 by 4, as counts of distinct sequences": _copies,
}


def groups(runs):
    print("| No group effect | Rejected at 5% | Any past said to differ |\n|---|--:|--:|")
    for name, make in NO_GROUP_EFFECT.items():
        results = [lw.compare_groups(*make(rng), n_permutations=399, random_state=rng) for rng in seeds(runs)]
        rates = np.mean([(one.p_value <= 0.05, one.table["differs"].any()) for one in results], axis=0)
        print(f"| {name} | {rates[0]:.1%} | {rates[1]:.1%} |", flush=True)


def _spells(rng):
    lengths = 1 + rng.poisson(14, size=100)
    return np.repeat(np.cumsum(rng.integers(1, 3, size=100)) % 3, lengths)


NO_CHANGE = {
    "Coin tosses, 100 rows": lambda rng: rng.integers(2, size=100),
    "Coin tosses, 1,000 rows": lambda rng: rng.integers(2, size=1000),
    "First order, 1,000 rows": lambda rng: series([LAW], 1000, rng),
    "Second order, 20% holes": lambda rng: with_holes(series([SECOND_ORDER], 1000, rng), 0.2, rng),
    "Stays with probability 0.98": lambda rng: series([STICKY], 1000, rng),
    "A 0.4% state": lambda rng: series([RARE], 1000, rng),
    "Spells of about 15 steps": _spells,
}


def changes(runs):
    print("| No change | No change found |\n|---|--:|")
    for name, make in NO_CHANGE.items():
        quiet = [not lw.change_points(make(rng), grid=50, n_jobs=1).points for rng in seeds(runs)]
        print(f"| {name} | {np.mean(quiet):.1%} |", flush=True)
    tables = [
        lw.change_points(series([LAW, OTHER], 500, rng), grid=50, n_jobs=1).table for rng in seeds(runs)
    ]
    single = pd.concat([table for table in tables if len(table) == 1])
    covered = ((single["low"] <= 500) & (single["high"] >= 500)).mean()
    print(
        f"\nOne change: exactly one found in {len(single) / runs:.1%}; its 95% interval covers {covered:.1%}."
    )
    print("\n| Four years of days | The season found | Changes: none | One | More |\n|---|--:|--:|--:|--:|")
    for name, (amplitude, jump) in SEASONAL.items():
        results = [_seasonal_changes(rng, amplitude, jump) for rng in seeds(max(runs // 4, 1))]
        counts = np.bincount([min(len(result.points), 2) for result in results], minlength=3) / len(results)
        shares = [np.mean([bool(result.seasons) for result in results]), *counts]
        print(f"| {name} | {' | '.join(f'{share:.0%}' for share in shares)} |", flush=True)


SEASONAL = {
    "No season": (0, 0),
    "A yearly sine of 0.5 in the log-odds": (0.5, 0),
    "A sine of 1": (1, 0),
    "A sine of 2": (2, 0),
    "No season, and a jump of 1.2 halfway": (0, 1.2),
    "A sine of 1, and that jump": (1, 1.2),
}


def _seasonal_changes(rng, amplitude, jump):
    frame = station_frame(rng, seasons=[amplitude] * 2, levels=[-jump / 2, jump / 2], days=730)
    frame = frame.assign(id=0, date=pd.date_range("2001-01-01", periods=len(frame)))
    return lw.change_points(station_sequences(frame, ()), grid=50, n_jobs=1)


def _weighted(rng):
    return lw.Sequences(panel(LAW, 200, 30, rng), weights=rng.lognormal(0, 1.2, size=200))


ONE_GROUP = {
    "One chain, 200 by 30": lambda rng: panel(LAW, 200, 30, rng),
    "1,000 by 4": lambda rng: panel(LAW, 1000, 4, rng),
    "10 by 300": lambda rng: panel(LAW, 10, 300, rng),
    "Stays with probability 0.98, 20% holes": lambda rng: with_holes(
        panel(STICKY, 200, 30, rng), 0.2, rng
    ).tolist(),
    "An absorbing state": lambda rng: panel(ENDING, 200, 30, rng),
    "A 0.4% state": lambda rng: panel(RARE, 200, 30, rng),
    "Sampling weights": _weighted,
    "Second order, 500 by 10": lambda rng: panel(SECOND_ORDER, 500, 10, rng),
}


def mixture(runs):
    print("| A homogeneous panel | One group |\n|---|--:|")
    for name, make in ONE_GROUP.items():
        found = [lw.ChainMixture(random_state=rng).fit(make(rng)).n_groups_ for rng in seeds(runs)]
        print(f"| {name} | {np.mean(np.equal(found, 1)):.1%} |", flush=True)
    two, covered, idle = np.mean([_membership_run(rng) for rng in seeds(runs)], axis=0)
    print(f"\nTwo groups, 400 by 8: two found in {two:.1%}. With two given, a slope's 95% interval covers")
    print(f"{covered:.1%}, and an idle covariate has p < 0.05 in {idle:.1%}.")


def _membership_run(rng):
    x, noise = rng.normal(size=(2, 400))
    second = rng.random(400) < 1 / (1 + np.exp(1 - x))
    data = lw.Sequences(
        walk(np.where(second[:, None, None], OTHER, LAW), 8, rng), static={"x": x, "noise": noise}
    )
    slope, idle = lw.ChainMixture(2).fit(data).coefficients().itertuples()
    covered = abs(abs(slope.coefficient) - 1) <= 1.96 * slope.standard_error
    return lw.ChainMixture().fit(data).n_groups_ == 2, covered, idle.p_value < 0.05


def impute(runs):
    careers = pd.read_csv(SHARED_DATA / "mvad.csv").loc[:, "Jul.93":"Jun.99"].to_numpy()
    models = {"`MarkovChain(1)`": lw.MarkovChain(1), "`ContextTree()`": lw.ContextTree(n_jobs=1)}
    scores = []
    for rng in seeds(max(1, runs // 40)):
        holed = with_holes(careers, 0.1, rng, run=6)
        hidden, data = pd.isna(holed).ravel(), lw.Sequences(holed.tolist())
        guesses = {"Last state carried forward": pd.DataFrame(holed).ffill(axis=1).to_numpy().ravel()}
        for name, model in models.items():
            guesses[name] = np.array(model.fit(data).states_)[lw.impute(model, data).argmax(axis=1)]
        scores.append({name: (guess == careers.ravel())[hidden].mean() for name, guess in guesses.items()})
    print(
        f"| mvad, 10% masked in runs of 6; {len(scores)} masks | Right | Lowest | Highest |\n|---|--:|--:|--:|"
    )
    for name, right in pd.DataFrame(scores).items():
        print(f"| {name} | {right.mean():.1%} | {right.min():.1%} | {right.max():.1%} |")


def seeds(runs):
    return np.random.default_rng(0).spawn(runs)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (groups, changes, mixture, impute)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--runs", type=int, default=200)
    options = parser.parse_args()
    for name in options.parts or parts:
        parts[name](options.runs)
        print()
