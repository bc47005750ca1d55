"""Stop fitting the candidates that the first split shows to be hopeless.

`AutoChain` needs only the models that may earn a weight, so its comparison is a race. `compare` runs them all.
A `Trial` is one model's held-out scores, and `HeldOut.probabilities` are those of the states that occurred.
"""

import numpy as np

from lagwise.display.text.comparison import CLEAR_GAP
from lagwise.registry import YARDSTICKS
from lagwise.workflow.comparing.held_out import HeldOut, HeldOutScoring, Trial
from lagwise.workflow.ensembles.auto_chain.stacking import stacking_weights

_LEAST_GAIN = 1.0  # in held-out log-likelihood: the price of one more weight, by AIC
_SHARES = (0.03, 0.06, 0.12, 0.25, 0.5)  # the weights at which a model is tried in the mixture of the leaders


def hopeless(trials: dict[str, Trial], scoring: HeldOutScoring) -> dict[str, str]:
    """Give a reason for dropping each model that is clearly behind the best and does not improve a mixture of the rest.

    The baselines (YARDSTICKS) stay, as the findings rest on them.
    """
    if not trials:
        return {}
    # Each gap is a model's log loss less the best one's, with its standard error. CLEAR_GAP counts those errors.
    best, gaps = scoring.gaps(trials)
    behind = [name for name, (gap, error) in gaps.items() if gap > CLEAR_GAP * error + 1e-12]
    held_out = HeldOut.of(trials, scoring.weights)
    leaders = np.array([own for name, own in held_out.probabilities.items() if name not in behind])
    mixture = np.maximum(stacking_weights(leaders, held_out.weights) @ leaders, 1e-300)

    def gain(name: str) -> float:
        """Return the most held-out log-likelihood that adding this model gains."""
        # At weight s, a row's probability is multiplied by 1 + s (model / mixture - 1).
        ratios = held_out.probabilities[name] / mixture
        return max(float(held_out.weights @ np.log1p(share * (ratios - 1))) for share in _SHARES)

    return {
        name: f"Dropped after the first split: it was clearly behind {best}, by {gaps[name][0]:.2g} in log "
        "loss, and did not improve a mixture."
        for name in behind
        if name not in YARDSTICKS and gain(name) < _LEAST_GAIN
    }
