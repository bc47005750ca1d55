"""The simulated chains of section 4 of Sarkar and Dunson, drawn by plain loops."""

import numpy as np

# The number of states, and the lags that matter.
CASES = {
    "A": (4, (1, 2, 3)),
    "B": (3, (1, 2, 3)),
    "C": (4, (1, 2, 4)),
    "D": (3, (1, 2, 4)),
    "E": (4, (1, 3, 5)),
    "F": (3, (1, 3, 5)),
    "G": (3, (1, 4, 8)),
    "H": (2, (1, 4, 8)),
}
_WARM_UP = 200


def random_tensor(n_states, n_lags, generator):
    """Each law breaks a stick at U^2 / (U^2 + (1 - U)^2)."""
    uniforms = generator.random((*[n_states] * n_lags, n_states))
    breaks = uniforms**2 / (uniforms**2 + (1 - uniforms) ** 2)
    breaks[..., -1] = 1
    breaks[..., 1:] *= np.cumprod(1 - breaks[..., :-1], axis=-1)
    return breaks


def draw_chain(n_states, lags, length, seed):
    """A series from a random tensor, and the true law of each of its rows."""
    generator = np.random.default_rng(seed)
    tensor = random_tensor(n_states, len(lags), generator)
    y = generator.integers(n_states, size=max(lags)).tolist()
    laws, cumulative = [], tensor.cumsum(axis=-1)[..., :-1]
    for uniform in generator.random(_WARM_UP + length):
        past = tuple(y[-lag] for lag in lags)
        laws.append(tensor[past])
        y.append(int(cumulative[past].searchsorted(uniform)))
    return np.array(y[-length:]), np.array(laws[-length:])
