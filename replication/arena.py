"""Held-out log loss on the arena, against boosting and a recurrent network.

python -m replication.arena [NAME ...]
"""

import sys
import time
import warnings

import lagwise as lw
from simulators import arena


def main():
    warnings.simplefilter("ignore", lw.LagwiseWarning)
    rivals = arena.rivals()
    print(
        "| Data | Best rival | Its loss | `AutoChain` | Against it | `AdditiveChain` | Boosting | Sources |"
    )
    print("|---|---|--:|--:|--:|--:|--:|---|")
    for name in sys.argv[1:] or arena.NAMES:
        stack, start = lw.AutoChain(), time.perf_counter()
        loss, best = arena.loss(stack, name), rivals.loc[name].min()
        print(f"{name}: {time.perf_counter() - start:.1f} s", file=sys.stderr)
        alone = [
            arena.loss(model, name) for model in (lw.AdditiveChain(), lw.LagClassifier(classifier="boosting"))
        ]
        cells = [name, rivals.loc[name].idxmin(), f"{best:.4f}", f"{loss:.4f}", f"{loss / best - 1:+.2%}"]
        cells += [*(f"{one:.4f}" for one in alone), ", ".join(stack.sources_)]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
