"""Draw versions of a full chain that vary as its estimates would, for the intervals of `occupancy`.

Each count n is replaced by d times a gamma variable of shape n / d, where d is its design effect, and the chain is
smoothed as before. With d = 1 the frequencies after each past then follow the Dirichlet distribution of Rubin,
"The Bayesian bootstrap". A larger d widens them as it widens the intervals of `MarkovChain.transitions`.

A `Chain` holds its `windows`: the distinct `pasts`, newest first, with the next `states` and the counts as
`weights`. `grow` makes a tree of counts from them. `chain.smoothed` gives the smoothed probabilities at the nodes of
that tree, with the smoothing parameters `pairs`, and its `locate` finds the node of a past.
"""

from collections.abc import Iterator

import numpy as np

from lagwise.models.shared.chains.counts import grow
from lagwise.models.shared.chains.fitted import Chain
from lagwise.models.shared.chains.smoothing import SmoothedTree
from lagwise.models.shared.chains.tables import design_factors
from lagwise.numerics.counting import group_patterns
from lagwise.numerics.windows import Windows

# Pasts times states; in a larger table only the moves that occurred are drawn, to save time.
_MOST_CELLS = 20_000
_USUAL_LEVEL = 0.95  # at which the design effects allow for having few clusters


def _with_unseen_moves(chain: Chain) -> Windows:
    """Add the moves that never followed a past, at the counts that smoothing gives them, so that they vary too."""
    windows, tree = chain.windows, chain.tree
    pasts, places, totals = group_patterns(windows.pasts, windows.weights)
    if len(pasts) * tree.n_states > _MOST_CELLS:
        return windows
    expected = totals[:, None] * chain.smoothed.probabilities(chain.smoothed.locate(pasts))
    expected[places, windows.states] = 0
    unseen, states = np.nonzero(expected)
    return Windows(
        np.vstack([windows.pasts, pasts[unseen]]),
        np.append(windows.states, states.astype(np.int32)),
        np.append(windows.weights, expected[unseen, states]),
    )


def drawn_chains(chain: Chain, reported: Chain, n: int, generator: np.random.Generator) -> Iterator[Chain]:
    """Yield `n` draws of `chain`. The design effects are those of `reported`, which has the same or fewer lags."""
    windows = _with_unseen_moves(chain)
    nodes = reported.smoothed.locate(windows.pasts[:, : len(reported.lags)])
    # Design effects are known only for the pasts that have a state at every lag.
    is_whole = np.isin(nodes, reported.tree.whole_pasts())
    effects = np.ones(len(nodes))
    effects[is_whole] = design_factors(reported, nodes[is_whole], windows.states[is_whole], _USUAL_LEVEL)
    for _ in range(n):
        # A tiny shape can give exactly 0, which would remove the past from the tree.
        counts = np.maximum(effects * generator.gamma(windows.weights / effects), 1e-100)
        drawn = windows._replace(weights=counts)
        tree = grow(drawn, chain.tree.n_states)
        yield chain._replace(windows=drawn, smoothed=SmoothedTree(tree, chain.smoothed.pairs))
