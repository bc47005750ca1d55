"""Does `compare` find the family that made the data, and nothing in noise?

    python -m replication.family_recovery [--runs 5] [--noise-runs 40]

A family "wins or ties" if its log loss is within its own standard error of the best. The stricter count uses
two standard errors of the paired difference.
"""

import argparse
import itertools

import numpy as np
from scipy.special import softmax

import lagwise as lw
from simulators.covariate_trees import simulate, true_model

ROWS = 3000


def drawn(law_of, n_states, memory, rng):
    y = list(rng.integers(n_states, size=memory))
    for uniform in rng.random(ROWS):
        y.append(min(int(np.searchsorted(np.cumsum(law_of(y)), uniform)), n_states - 1))
    return y[memory:]


def laws(rng, shape, n_states):
    return rng.dirichlet(np.full(n_states, 0.7), size=shape)


def chain(rng):
    table = laws(rng, (3, 3), 3)
    return drawn(lambda y: table[y[-1], y[-2]], 3, 2, rng)


def tree(rng):
    table = laws(rng, 16, 3)

    def law_of(y):
        zeros = len(list(itertools.takewhile(lambda state: state == 0, y[:-5:-1])))
        return 0.6 * table[3 * zeros + (y[-1 - zeros] if zeros < 4 else 0)] + [0.4, 0, 0]

    return drawn(law_of, 3, 5, rng)


def sparse_chain(rng):
    table, classes = laws(rng, 3, 3), rng.integers(3, size=(3, 3, 3))
    return drawn(lambda y: table[classes[y[-1], y[-2], y[-3]]], 3, 3, rng)


def mixture(lags):
    def make(rng):
        matrices = laws(rng, (len(lags), 4), 4)
        return drawn(
            lambda y: np.mean([one[y[-lag]] for one, lag in zip(matrices, lags, strict=True)], axis=0),
            4,
            max(lags),
            rng,
        )

    return make


def logit(rng):
    effects = rng.normal(0, 0.7, size=(5, 3, 3))
    return drawn(lambda y: softmax(sum(effects[lag, y[-1 - lag]] for lag in range(5))), 3, 5, rng)


def tensor(rng):
    table = laws(rng, (3, 3, 3), 3)
    return drawn(lambda y: table[y[-1], y[-4], y[-8]], 3, 8, rng)


def additive(rng):
    """The last state, how long it has lasted, and a cycle of 24 steps."""
    effects, phases = rng.normal(0, 0.7, size=(3, 3)), rng.uniform(0, 2 * np.pi, size=3)

    def law_of(y):
        spell = len(list(itertools.takewhile(lambda state: state == y[-1], reversed(y))))
        staying = (np.arange(3) == y[-1]) * (1.5 - 0.7 * np.log(spell))
        return softmax(effects[y[-1]] + staying + 0.6 * np.sin(2 * np.pi * len(y) / 24 + phases))

    return drawn(law_of, 3, 1, rng)


def multivariate(rng):
    matrices, y = laws(rng, (2, 2, 3), 3), np.zeros((ROWS, 2), dtype=int)
    for t, target in itertools.product(range(1, ROWS), range(2)):
        source = rng.integers(2)
        y[t, target] = rng.choice(3, p=matrices[target, source, y[t - 1, source]])
    return {"p": y[:, 0], "q": y[:, 1]}


CASES = [
    ("chain", "order 2", chain),
    ("tree", "depth 4", tree),
    ("tree", "Model 1, with a covariate", lambda rng: simulate(true_model(1), ROWS, rng)),
    ("sparse-chain", "order 3, 3 classes", sparse_chain),
    ("mtd", "lags 1 to 3", mixture([1, 2, 3])),
    ("sparse-mtd", "lags 1 and 30", mixture([1, 30])),
    ("logit", "lags 1 to 5", logit),
    ("tensor", "lags 1, 4 and 8", tensor),
    ("additive", "last state, spell and cycle", additive),
    ("multivariate", "2 series", multivariate),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--noise-runs", type=int, default=40)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    print("| Family | Data | Wins | Wins or ties | By the paired error |\n|---|---|--:|--:|--:|")
    for family, name, make in CASES:
        rows = [lw.compare(make(rng)).table.loc[family] for _ in range(options.runs)]
        counts = np.sum(
            [
                [
                    row.difference == 0,
                    row.difference <= row.std_error,
                    row.difference <= 2 * row.difference_error,
                ]
                for row in rows
            ],
            axis=0,
        )
        print(
            f"| {family} | {name} | " + " | ".join(f"{count} of {options.runs}" for count in counts) + " |",
            flush=True,
        )
    false_finds = 0
    for run in range(options.noise_runs):
        noise = lw.Sequences(
            rng.integers(2 + run % 4, size=1000), rng.normal(size=1000) if run % 8 < 4 else None
        )
        row = lw.compare(noise).table.loc["independence"]
        false_finds += row.difference > 2 * row.difference_error
    print(
        f"\nOn noise, a model beat independence by two paired errors in {false_finds} of {options.noise_runs} runs."
    )


if __name__ == "__main__":
    main()
