"""Sequences that end, drawn by plain loops that owe nothing to lagwise."""

import numpy as np

STATES = ("well", "ill", "cured", "dead")
# Rows are well and ill. Nobody dies without being ill first.
ILLNESS = np.array([[0.6, 0.3, 0.1, 0.0], [0.25, 0.45, 0.05, 0.25]])


def patients(n, longest=12, seed=0, matrix=ILLNESS):
    """Records that start well four times in five, and stop at a cure, at death or after `longest` steps."""
    rng, records = np.random.default_rng(seed), []
    for _ in range(n):
        states = [int(rng.random() < 0.2)]
        while states[-1] < len(matrix) and len(states) < longest:
            states.append(int(rng.choice(len(STATES), p=matrix[states[-1]])))
        records.append([STATES[state] for state in states])
    return records
