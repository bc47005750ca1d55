"""How often `check` flags a `ContinuousTimeChain` that is right, and one whose Markov assumption is wrong."""

import sys
import warnings

import pandas as pd

import lagwise as lw
from simulators.visits import ILLNESS, histories, moves_of

N_PEOPLE = 300
TRUTHS = {
    "Markov": {},
    "relapses at 3 times the rate": {"relapse": 3},
    "Weibull stays, shape 1.5": {"shape": 1.5},
}


def failures(seed, logged, departure):
    frame = histories(N_PEOPLE, seed, logged=logged, **departure)
    data = lw.Sequences.from_frame(
        frame, "state", id="id", time="time", gaps="consecutive" if logged else "visits"
    )
    model = lw.ContinuousTimeChain(moves_of(ILLNESS), exact=True if logged else [2]).fit(data)
    failed = lw.check(model, data).verdicts["result"] == "fail"
    return {**failed.sort_index(), "any": failed.any()}


def main(n_runs=40):
    warnings.simplefilter("ignore", lw.ConvergenceWarning)
    counts = {
        (record, truth): pd.DataFrame(
            [failures(seed, record == "log", departure) for seed in range(n_runs)]
        ).sum()
        for record in ("visits", "log")
        for truth, departure in TRUTHS.items()
    }
    print(f"Failures in {n_runs} runs of {N_PEOPLE} people\n{pd.DataFrame(counts).T.to_string()}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
