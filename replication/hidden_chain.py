"""How often a hidden chain's intervals cover the truth, and how often it finds the right number of hidden states.

python -m replication.hidden_chain [--runs N] [intervals] [numbers]
"""

import argparse
import warnings

import numpy as np

import lagwise as lw
from simulators.hidden import SLOPES, misread, sticky, switching, with_covariate

DESIGNS = {
    "400 sequences of 8": {"shape": (400, 8)},
    "The same, with 20% holes and sampling weights": {"shape": (400, 8), "messy": True},
    "One series of 3,000, with a slow covariate": {"shape": (1, 3000), "persistence": 0.9},
}


def covered(rng, shape, persistence=0.0, messy=False):
    """Whether the 95% interval of each of the two slopes holds its true value."""
    labels, x = with_covariate(*shape, rng, persistence)
    weights = rng.lognormal(0, 0.5, shape[0]) if messy else None
    if messy:
        labels = np.where(rng.random(shape) < 0.2, None, labels)
    data = lw.Sequences(labels.tolist(), known={"x": x.ravel()}, weights=weights)
    table = (
        lw.HiddenMarkovChain(2, n_starts=2, random_state=rng).fit(data).coefficients().query("term == 'x'")
    )
    return (table["ratio_lower"] < np.exp(SLOPES)) & (np.exp(SLOPES) < table["ratio_upper"])


def intervals(runs):
    print("| Data | Slopes that a 95% interval covers |\n|---|--:|")
    for name, design in DESIGNS.items():
        hits = [covered(np.random.default_rng(seed), **design) for seed in range(runs)]
        print(f"| {name} | {np.mean(hits):.1%} |", flush=True)


def numbers(runs):
    """A fifth as many runs, as each fits several numbers."""
    cases = {
        "Independent labels": (0, 1, lambda rng: rng.integers(3, size=2000)),
        "Three states, 10% misread": (0, 3, lambda rng: misread(2000, 0.1, rng)[0]),
        "One chain, with `order=1`": (1, 1, lambda rng: sticky(2000, 0.7, 3, rng)),
        "Two regimes, with `order=1`": (1, 2, lambda rng: switching(2000, rng)[0]),
    }
    print("| 2,000 rows | Hidden states | Found |\n|---|--:|--:|")
    for name, (order, count, make) in cases.items():
        generators = map(np.random.default_rng, range(runs // 5))
        found = [
            lw.HiddenMarkovChain(order=order, random_state=rng).fit(make(rng)).n_hidden_ for rng in generators
        ]
        print(f"| {name} | {count} | {np.mean(np.equal(found, count)):.0%} |", flush=True)


def main():
    parts = {part.__name__: part for part in (intervals, numbers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(parts))
    parser.add_argument("--runs", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lw.LagwiseWarning)
    for name in options.names or parts:
        parts[name](options.runs)


if __name__ == "__main__":
    main()
