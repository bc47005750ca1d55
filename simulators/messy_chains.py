"""Chains with a known truth, under the conditions that real data bring."""

import numpy as np

import lagwise as lw

CONDITIONS = ("clean", "10% holes", "short panels", "people who differ", "sampling weights", "a rare state")
_BURN_IN = 20
_RARE_SHARE = 0.004


def copying_paths(rng, n_paths, length, copy, shares):
    """(paths, length): each step copies the state at lag j with chance `copy[j]`, or else is drawn afresh.

    `shares` are those of a fresh draw, for all paths or for each.
    """
    size = length + _BURN_IN
    edges = np.broadcast_to(np.cumsum(shares, axis=-1), (n_paths, np.shape(shares)[-1]))
    paths = (rng.random((size, n_paths, 1)) > edges[:, :-1]).sum(axis=2)
    lags = rng.choice([*copy, 0], (size, n_paths), p=[*copy.values(), 1 - sum(copy.values())])
    if n_paths == 1:  # plain lists are far quicker for one long path
        path, back = paths[:, 0].tolist(), lags[:, 0].tolist()
        for t in range(max(copy, default=0), size):
            path[t] = path[t - back[t]]
        return np.array([path[_BURN_IN:]])
    for t in range(max(copy, default=0), size):
        paths[t] = paths[t - lags[t], np.arange(n_paths)]
    return paths[_BURN_IN:].T


def with_holes(rng, paths, share):
    return np.where(rng.random(paths.shape) < share, None, paths).tolist()


def messy(condition, seed, copy, n_rows=2000):
    """Data of about `n_rows` rows on the states 0, 1 and 2, which copy their past as in `copying_paths`."""
    rng, shares = np.random.default_rng(seed), np.full(3, 1 / 3)
    if condition == "short panels":
        return lw.Sequences(copying_paths(rng, n_rows // 5, 5, copy, shares).tolist())
    if condition == "people who differ":
        n_people = n_rows // 40
        return lw.Sequences(
            copying_paths(rng, n_people, 40, copy, rng.dirichlet([2, 2, 2], n_people)).tolist()
        )
    if condition == "sampling weights":
        paths = copying_paths(rng, n_rows // 10, 20, copy, shares).tolist()
        return lw.Sequences(paths, weights=rng.lognormal(0, 0.8, len(paths)))
    if condition == "a rare state":
        shares = np.array([1 - _RARE_SHARE, 1 - _RARE_SHARE, 2 * _RARE_SHARE]) / 2
    paths = copying_paths(rng, 1, n_rows, copy, shares)
    return lw.Sequences(with_holes(rng, paths, 0.1 if condition == "10% holes" else 0)[0])
