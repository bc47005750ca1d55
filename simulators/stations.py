"""Daily wet and dry days at several stations, whose seasons and levels can be made to differ."""

import numpy as np
import pandas as pd

import lagwise as lw


def station_frame(rng, *, seasons=(0.0, 0.0), levels=None, days=1096, memory=1.0):
    """A long table with a station for each of `seasons`, which are the amplitudes of a yearly cosine.

    The log-odds of "wet" are `memory` after "wet" and minus that after "dry", plus the station's cosine and level.
    """
    dates = pd.date_range("2001-01-01", periods=days)
    wave = np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 15) / 365.25)
    frames = []
    for number, amplitude in enumerate(seasons):
        pushes = amplitude * wave + (0.0 if levels is None else levels[number]) + rng.logistic(size=days)
        wet = [bool(rng.integers(2))]
        for push in pushes.tolist():
            wet.append(push + (memory if wet[-1] else -memory) > 0)
        rain = np.where(wet[1:], "wet", "dry")
        frames.append(pd.DataFrame({"id": number, "station": f"s{number}", "date": dates, "rain": rain}))
    return pd.concat(frames, ignore_index=True)


def station_sequences(frame, static=("station",)):
    return lw.Sequences.from_frame(frame, "rain", id="id", time="date", static=list(static))
