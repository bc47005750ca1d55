"""First-order chains with one thing that looks like memory, drawn by plain loops."""

import numpy as np
import pandas as pd

import lagwise as lw

KINDS = ("none", "season", "drift", "individual", "step", "spell length")
TRUE_LAG = 7
_SPECIAL_STEP = 12


def draw(kind, n_states, seed, lag_effect=0.0, n_rows=7300, holes=0.0, dated=True):
    """With a `lag_effect`, the state 7 steps back has log-odds that much higher, and the others that much lower."""
    generator = np.random.default_rng([seed, n_states, KINDS.index(kind)])
    n_sequences, length = (n_rows // 50, 50) if kind in ("individual", "step") else (1, n_rows)
    base = generator.normal(0, 0.4, (n_states, n_states)) + 1.2 * np.eye(n_states)
    contrast = generator.permutation(np.linspace(-1, 1, n_states))
    time = np.arange(length)
    level = np.zeros((n_sequences, length, n_states))
    if kind == "season":
        level += 0.5 * np.sin(2 * np.pi * time / 365.25 + generator.uniform(0, 7))[:, None] * contrast
    elif kind == "drift":
        walk = generator.normal(size=length).cumsum()
        level += 0.35 * ((walk - walk.mean()) / walk.std())[:, None] * contrast
    elif kind == "individual":
        level += generator.normal(0, 0.6, (n_sequences, 1, n_states))
    level += generator.gumbel(size=level.shape)
    y = np.zeros((n_sequences, length), int)
    y[:, 0], spell, unit = (
        generator.integers(n_states, size=n_sequences),
        np.ones(n_sequences),
        np.eye(n_states),
    )
    for t in range(1, length):
        scores = base[y[:, t - 1]] + level[:, t]
        if kind == "spell length":
            scores += 0.5 * np.log(np.minimum(spell, 30))[:, None] * unit[y[:, t - 1]]
        if kind == "step" and t % _SPECIAL_STEP == 0:
            scores -= 1.5 * unit[y[:, t - 1]]
        if t >= TRUE_LAG:
            scores += lag_effect * (1 if n_states == 2 else 2) * unit[y[:, t - TRUE_LAG]]
        y[:, t] = scores.argmax(axis=1)
        spell = np.where(y[:, t] == y[:, t - 1], spell + 1, 1)
    frame = pd.DataFrame({"id": np.repeat(np.arange(n_sequences), length), "state": y.ravel().astype(float)})
    frame.loc[generator.random(len(frame)) < holes, "state"] = np.nan
    frame["date"] = np.tile(pd.date_range("2000-01-01", periods=length), n_sequences)
    return lw.Sequences.from_frame(
        frame, "state", id="id", time="date" if dated and n_sequences == 1 else None
    )


def sticky(n_states, seed, n_rows=2000, stay=0.7):
    """A first-order chain that stays put with chance `stay`, and otherwise moves to any other state alike."""
    generator = np.random.default_rng([seed, n_states])
    jumps = np.where(generator.random(n_rows) < stay, 0, generator.integers(1, n_states, n_rows))
    return jumps.cumsum() % n_states


def twins(correlation, seed, n_rows=2000, effect=0.4):
    """Two states that follow the covariate `x`, beside an idle `twin` with that correlation to it."""
    generator = np.random.default_rng(seed)
    x, noise = generator.normal(size=(2, n_rows))
    y = [0]
    for push in effect * x[:-1] + generator.logistic(size=n_rows - 1):
        y.append(int(push + y[-1] > 0.5))
    return lw.Sequences(y, covariates={"x": x, "twin": correlation * x + np.sqrt(1 - correlation**2) * noise})


def misread(n_states, seed, wrong, n_rows=4000, stay=0.9):
    """A sticky first-order chain in which a share `wrong` of the labels are replaced by another at random."""
    generator = np.random.default_rng([seed, n_states, 1])
    shifts = np.where(generator.random(n_rows) < wrong, generator.integers(1, n_states, n_rows), 0)
    return (sticky(n_states, seed, n_rows, stay) + shifts) % n_states


def regimes(n_states, seed, n_rows=4000, length=100):
    """Two first-order chains, one stickier than the other, which take turns of `length` steps on average."""
    generator = np.random.default_rng([seed, n_states, 2])
    scores = generator.normal(0, 0.6, (2, n_states, n_states)) + np.multiply.outer(
        [0.3, 2.0], np.eye(n_states)
    )
    y = [0]
    for regime in (generator.random(n_rows - 1) < 1 / length).cumsum() % 2:
        y.append(int((scores[regime, y[-1]] + generator.gumbel(size=n_states)).argmax()))
    return np.array(y)


def second_lag(n_states, seed, n_rows=4000, stay=0.7, copy=0.15):
    """A chain that repeats the last state with chance `stay`, the one before with chance `copy`, or else any."""
    generator, y = np.random.default_rng([seed, n_states, 3]), [0, 0]
    for uniform, other in zip(
        generator.random(n_rows - 2), generator.integers(n_states, size=n_rows - 2), strict=True
    ):
        y.append(y[-1] if uniform < stay else y[-2] if uniform < stay + copy else int(other))
    return np.array(y)


def stations(signs, seed, n_days=1500):
    """Daily rain at a station for each sign. Its wet season is in January for 1, and in July for -1."""
    generator, days, frames = np.random.default_rng(seed), pd.date_range("2001-01-01", periods=n_days), []
    wave = np.cos(2 * np.pi * (days.day_of_year.to_numpy() - 15) / 365.25)
    for number, sign in enumerate(signs):
        wet = [0]
        for push in -1 + 1.5 * sign * wave[1:] + generator.logistic(size=n_days - 1):
            wet.append(int(push + wet[-1] > 0))
        frames.append(pd.DataFrame({"id": number, "station": f"s{number}", "day": days, "wet": wet}))
    return lw.Sequences.from_frame(
        pd.concat(frames, ignore_index=True), "wet", id="id", time="day", static=["station"]
    )
