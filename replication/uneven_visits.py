"""What `explain` names on visits at uneven times, when one chain in continuous time moves everybody.

python -m replication.uneven_visits
"""

from collections import Counter

import numpy as np

import lagwise as lw
from simulators.uneven_times import visits

RUNS = 100


def with_idle_times(seed):
    """The same visits, with states that move one step per visit however long it took."""
    chain = lw.MarkovChain.from_parameters(0.7 * np.eye(3) + 0.1)
    return visits(150, 20, seed).assign(state=chain.simulate(20, n_sequences=150, random_state=seed).ravel())


DESIGNS = {
    "enrolled on one day": lambda seed: visits(150, 20, seed),
    "staggered starts": lambda seed: visits(150, 20, seed, staggered=True),
    "times that do not matter": with_idle_times,
}


def main():
    for name, draw in DESIGNS.items():
        panels = (
            lw.Sequences.from_frame(draw(seed), "state", id="person", time="date", gaps="visits")
            for seed in range(RUNS)
        )
        print(
            name, dict(Counter(", ".join(sorted(lw.explain(panel).sources)) for panel in panels)), flush=True
        )


if __name__ == "__main__":
    main()
