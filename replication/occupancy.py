"""Do the 95% intervals of `occupancy` cover the truth?

    python -m replication.occupancy [--runs 300] [--draws 39] [--cases chain regression ...]

200 people move between "well", "ill" and "dead". Each run asks for the probability of each state at time 5, and the
time spent in it by then, for someone who is well. With 39 draws the limits are the least and the greatest of them.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.special import softmax

import lagwise as lw

STATES = ["well", "ill", "dead"]
PEOPLE, ROWS, TIME = 200, 8, 5
MOVES = np.array([[0.8, 0.15, 0.05], [0.2, 0.65, 0.15], [0, 0, 1]])
SLOPES = np.array([[0, 0.5, 0.3], [-0.4, 0, 0.5], [0, 0, 0]])  # of the log-odds against staying
RATES = np.array([[-0.25, 0.2, 0.05], [0.25, -0.45, 0.2], [0, 0, 0]])


def moves_at(x):
    """The (..., 3, 3) transition probabilities at values of the covariate."""
    with np.errstate(divide="ignore"):
        return softmax(np.log(MOVES) + np.multiply.outer(x, SLOPES), axis=-1)


def panel_frame(matrices, rng, **columns):
    """Everyone starts well, and row t follows the (people, rows - 1, 3, 3) `matrices`. Records stop at death."""
    codes = np.zeros((PEOPLE, ROWS), dtype=int)
    for row in range(1, ROWS):
        chances = matrices[np.arange(PEOPLE), row - 1, codes[:, row - 1]]
        codes[:, row] = (chances.cumsum(axis=1)[:, :-1] < rng.random((PEOPLE, 1))).sum(axis=1)
    frame = pd.DataFrame(
        {"id": np.repeat(np.arange(PEOPLE), ROWS), "y": np.array(STATES)[codes.ravel()], **columns}
    )
    return frame[frame.groupby("id")["y"].shift() != "dead"]


def in_steps(rng, spread):
    x = spread * rng.normal(size=PEOPLE)
    frame = panel_frame(np.repeat(moves_at(x)[:, None], ROWS - 1, axis=1), rng, x=np.repeat(x, ROWS))
    return lw.Sequences.from_frame(frame, "y", id="id", static=["x"] if spread else [], states=STATES)


def at_visits(rng):
    waits = rng.choice(np.arange(1, 9) / 4, size=(PEOPLE, ROWS))
    matrices = np.array([expm(RATES * quarters / 4) for quarters in range(9)])[(4 * waits[:, 1:]).astype(int)]
    frame = panel_frame(matrices, rng, t=waits.cumsum(axis=1).ravel())
    return lw.Sequences.from_frame(frame, "y", id="id", time="t", gaps="visits", states=STATES)


def truth_in_steps(x):
    ahead = np.array([np.linalg.matrix_power(moves_at(x), step)[0] for step in range(1, TIME + 1)])
    return np.array([ahead[-1], ahead.sum(axis=0)])


def truth_in_time():
    """The upper blocks of one matrix exponential are P(t) and its integral."""
    return expm(TIME * np.block([[RATES, np.eye(3)], [np.zeros((3, 6))]]))[0].reshape(2, 3)


class Case(NamedTuple):
    estimator: Callable
    draw: Callable
    truth: np.ndarray  # (2, states): the probabilities, and the time spent
    future: dict | None = None


CASES = {
    "chain": Case(lambda: lw.MarkovChain(1), lambda rng: in_steps(rng, 0), truth_in_steps(0.0)),
    "regression": Case(
        lambda: lw.TransitionRegression(), lambda rng: in_steps(rng, 1), truth_in_steps(1.0), {"x": 1}
    ),
    "continuous": Case(lambda: lw.ContinuousTimeChain(), at_visits, truth_in_time()),
    "tree, by refits": Case(
        lambda: lw.ContextTree(max_depth=2, n_jobs=1), lambda rng: in_steps(rng, 0), truth_in_steps(0.0)
    ),
}


def covered(case, draws, rng):
    """(2, states): whether each interval of one run holds the truth."""
    data = case.draw(rng)
    model = case.estimator().fit(data)
    table = lw.occupancy(
        model, ["well"], [TIME], future=case.future, data=data, n_draws=draws, random_state=rng, n_jobs=1
    )
    lower, upper = (
        table[list(pair)].to_numpy().T for pair in (("lower", "time_lower"), ("upper", "time_upper"))
    )
    return (lower <= case.truth) & (case.truth <= upper)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--draws", type=int, default=39)
    parser.add_argument("--cases", nargs="+", default=[""], help="parts of their names; by default, all")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(
        f"| Model | {' | '.join(STATES)} | {' | '.join(f'time {state}' for state in STATES)} |\n|---|{'--:|' * 6}"
    )
    for name, case in CASES.items():
        if any(part in name for part in options.cases):
            runs = [covered(case, options.draws, rng) for rng in np.random.default_rng(0).spawn(options.runs)]
            print(
                f"| {name} | {' | '.join(f'{100 * share:.1f}' for share in np.mean(runs, axis=0).ravel())} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
