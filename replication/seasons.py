"""How often a drift is taken for a season, and a season is found, by the fewest cycles that a peak must have.

python -m replication.seasons [--runs 400]
"""

import argparse

import numpy as np
from scipy.signal import lfilter

from lagwise.numerics.seasons import peak_frequencies

N_ROWS = 4000
RULES = (3, 5, 8)


def level(design, generator):
    """What is added to the log odds of the second of two states."""
    kind, _, size = design.partition(" of ")
    if kind == "season":
        return 0.5 * np.sin(
            2 * np.pi * (float(size.split()[0]) * np.arange(N_ROWS) / N_ROWS + generator.random())
        )
    decay = 1.0 if kind == "random walk" else 1 - 1 / float(size.split()[0])
    path = lfilter([1], [1, -decay], generator.normal(size=N_ROWS))
    return 0.5 * (path - path.mean()) / path.std()


def run(design, seed):
    generator, y = np.random.default_rng(seed), [0]
    for push in level(design, generator) + generator.logistic(size=N_ROWS):
        y.append(int(push + y[-1] > 0.5))
    return [bool(peak_frequencies(np.array(y[1:]), 2, fewest)) for fewest in RULES]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    runs = parser.parse_args().runs
    print(
        f"| A season is named in | {' | '.join(f'{fewest} cycles' for fewest in RULES)} |\n|---|--:|--:|--:|"
    )
    for design in (
        "random walk",
        "drift of 400 steps",
        "drift of 100 steps",
        "season of 6 cycles",
        "season of 10 cycles",
    ):
        shares = np.mean([run(design, seed) for seed in range(runs)], axis=0)
        print(f"| {design} | {' | '.join(f'{share:.1%}' for share in shares)} |")


if __name__ == "__main__":
    main()
