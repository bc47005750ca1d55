"""Daily wet and dry days at several stations, in which each fault that `check` looks for can be planted."""

import math

import numpy as np
import pandas as pd

import lagwise as lw


def _wet_days(pushes, first, memory, second_lag, ageing):
    signs, spell = [first, first], 1
    for push in pushes:
        log_odds = (memory + ageing * math.log(spell)) * signs[-1] + second_lag * signs[-2]
        signs.append(1 if log_odds + push > 0 else -1)
        spell = spell + 1 if signs[-1] == signs[-2] else 1
    return np.array(signs[2:]) > 0


def station_frame(
    rng, *, seasons=(0.0, 0.0), levels=None, days=1096, memory=1.0, second_lag=0.0, ageing=0.0, slope=0.0
):
    """A long table with a station for each of `seasons`, which are the amplitudes of a yearly cosine.

    The log-odds of "wet" are `memory` after "wet" and minus that after "dry", plus the station's cosine and level.
    `second_lag` acts in the same way from two days back, `ageing` times the log of the spell's length adds to
    `memory`, and `slope` multiplies the day before's `x`, which is noise.
    """
    dates = pd.date_range("2001-01-01", periods=days)
    wave = np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 15) / 365.25)
    frames = []
    for number, amplitude in enumerate(seasons):
        noise, first, x = rng.logistic(size=days), rng.choice([-1, 1]), rng.normal(size=days)
        pushes = (
            amplitude * wave + (0.0 if levels is None else levels[number]) + slope * np.roll(x, 1) + noise
        )
        rain = np.where(_wet_days(pushes.tolist(), int(first), memory, second_lag, ageing), "wet", "dry")
        frames.append(
            pd.DataFrame({"id": number, "station": f"s{number}", "date": dates, "rain": rain, "x": x})
        )
    return pd.concat(frames, ignore_index=True)


def station_sequences(frame, static=("station",), **roles):
    return lw.Sequences.from_frame(frame, "rain", id="id", time="date", static=list(static), **roles)
