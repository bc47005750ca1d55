"""A prediction uses only what is known when it is made, and only its own sequence."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import lagwise as lw
from tests.contract.cases import all_cases, only_series
from tests.contract.samples import laws

pytestmark = pytest.mark.filterwarnings("ignore::lagwise.LagwiseWarning")

LENGTH = 10
GAPS = {"events": "consecutive", "visits": "visits", "steps": "holes"}
# Every estimator meets a plain series, and a panel of events with holes and covariates. Those that read times
# also meet panels of visits, of steps and without times.
DESIGNS = [
    pytest.param(case, design, id=f"{case.name}-{design}")
    for case in all_cases()
    for design in ("series", "events", *(("visits", "steps", "untimed") if case.times else ()))
]


def table(design, seed=0):
    """Rows whose state depends strongly on all that could leak: its own wait and hour, and the newest covariates."""
    rng, shape = np.random.default_rng(seed), (1, 400) if design == "series" else (60, LENGTH)
    x, known, group = rng.normal(size=shape), rng.normal(size=shape), rng.normal(size=(shape[0], 1))
    waits = np.full(shape, 3) if design == "steps" else rng.choice([1, 2, 7, 11], shape)
    hours = 3 * rng.integers(80, size=(shape[0], 1)) + waits.cumsum(axis=1)
    y = np.zeros(shape, dtype=int)
    for t in range(shape[1]):
        past = 2 * y[:, t - 1] + y[:, t - 2] - 1.5 + x[:, t - 1] + 2 * x[:, t - 2] if t > 1 else 0
        now = x[:, t] + known[:, t] + 2 * np.sin(hours[:, t] * np.pi / 12) + (waits[:, t] - 5) / 4
        y[:, t] = rng.random(shape[0]) < expit(past + now + (waits[:, t - 1] - 5) / 4 + group[:, 0])
    states = np.array(["a", "b"], dtype=object)[y]
    if design != "series":
        states[rng.random(shape) < 0.04] = None
    columns = {
        "id": np.arange(shape[0])[:, None],
        "step": np.arange(shape[1]),
        "state": states,
        "x": x,
        "known": known,
        "group": group,
        "time": np.datetime64("2024-03-01T00:00:00") + hours * np.timedelta64(1, "h"),
    }
    return pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})


@cache
def fitted(case, design):
    if design == "series":
        return case.make(2).fit(lw.Sequences.from_frame(table(design), "state", id="id"))
    times = {"time": "time", "gaps": GAPS[design]} if design in GAPS else {}
    return case.make(2).fit(
        lw.Sequences.from_frame(table(design), "state", "x", "known", "group", "id", **times)
    )


def with_unknowns_changed(frame, design, step):
    """The table with other values in all that is not yet known at `step`."""
    other, changed = table(design, seed=1), frame.copy()
    changed["state"] = frame["state"].where(frame["step"] < step, frame["state"].map({"a": "b", "b": "a"}))
    changed["x"] = frame["x"].where(frame["step"] < step, other["x"])
    changed["known"] = frame["known"].where(frame["step"] <= step, other["known"])
    if design != "steps":
        is_unknown = frame["step"] >= step if design == "events" else frame["step"] > step
        changed.loc[is_unknown, "time"] += pd.Timedelta(hours=9)
    return changed


@pytest.mark.parametrize(("case", "design"), DESIGNS)
def test_a_row_is_predicted_only_from_what_is_known_before_it(case, design):
    model, frame = fitted(case, design), table(design).head(8 * LENGTH)
    predicted = laws(model, frame)
    for step in (0, 1, 2, 6):
        so_far, at_step = (frame["step"] <= step).to_numpy(), (frame["step"] == step).to_numpy()
        changed = laws(model, with_unknowns_changed(frame, design, step))
        np.testing.assert_allclose(changed[so_far], predicted[so_far], atol=1e-9)
        if step:
            history, future = frame[frame["step"] < step], frame.loc[at_step, ["id", "time", "known"]]
            together = only_series(model.forecast(history, 1, future=future))
            np.testing.assert_allclose(together, predicted[at_step], atol=1e-6)
            alone = only_series(model.forecast(history[history["id"] == 0], 1, future=future))
            np.testing.assert_allclose(alone, predicted[at_step][:1], atol=1e-6)


@pytest.mark.parametrize(("case", "design"), DESIGNS)
def test_one_sequence_does_not_change_the_predictions_of_another(case, design):
    model = fitted(case, design)
    frame, other = (
        table("untimed" if design == "series" else design, seed).head(8 * LENGTH) for seed in (0, 1)
    )
    kept = frame["id"] % 2 == 1
    changed = pd.concat([frame[kept], other[~kept & (other["step"] < 7)]])
    np.testing.assert_allclose(laws(model, changed)[: kept.sum()], laws(model, frame)[kept], atol=1e-6)
