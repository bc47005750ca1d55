"""The figures of R's msm 1.7 on its own data sets."""

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from tests.support import shared_path

MOVES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
PROGRESSION = [(1, 2), (2, 3), (3, 4)]


def cav(n_censored=0, **roles):
    frame = pd.read_csv(shared_path("cav.csv"))
    frame.loc[frame.index[frame["state"] == 4][:n_censored], "state"] = 99
    return lw.Sequences.from_frame(
        frame, "state", id="PTNUM", time="years", gaps="visits", missing=[], **roles
    )


def psor(**roles):
    return lw.read(shared_path("psor.csv"), state="state", id="ptnum", time="months", gaps="visits", **roles)


def fit(data, moves=MOVES, **arguments):
    return lw.ContinuousTimeChain(moves, **{"exact": [4], "errors": "model"} | arguments).fit(data)


def ratio(model, source, target, term):
    table = model.coefficients().set_index(["from", "to", "term"])
    return table.loc[(source, target, term), ["ratio", "ratio_lower", "ratio_upper"]].to_numpy(float)


def assert_deviance(model, expected):
    assert -2 * model.loglik_ == pytest.approx(expected, abs=0.01)


def test_rates_sojourns_and_risks_of_transplant_patients():
    model = fit(cav())
    assert_deviance(model, 3968.798)
    np.testing.assert_allclose(ratio(model, 1, 2, "baseline"), [0.1279, 0.1114, 0.1468], atol=1e-4)
    rates = [model.rates_.loc[move] for move in [(1, 4), (2, 1), (2, 3), (3, 2), (3, 4)]]
    np.testing.assert_allclose(rates, [0.0425, 0.2251, 0.3426, 0.1306, 0.3065], atol=1e-4)
    np.testing.assert_allclose(model.sojourn_times()["mean"], [5.870, 1.645, 2.288], atol=1e-3)
    np.testing.assert_allclose(model.forecast([1], times=[1, 5, 10])[4], [0.0429, 0.2506, 0.5052], atol=1e-4)
    assert model.transition_table(5).loc[1, 4] == pytest.approx(0.2506, abs=1e-4)

    table = lw.occupancy(model, [1], [5, 10])
    np.testing.assert_allclose(table.loc[(5, 4), ["lower", "upper"]], [0.225, 0.290], atol=0.01)
    assert 10 - table.loc[(10, 4), "time_spent"] == pytest.approx(7.493, abs=1e-3)


def test_an_effect_that_runs_off_is_held_and_named():
    with pytest.warns(lw.ConvergenceWarning, match="the effect of sex on the rate from 2 to 4"):
        model = fit(cav(static=["sex"]))
    assert_deviance(model, 3954.777)
    np.testing.assert_allclose(ratio(model, 1, 2, "sex"), [0.563, 0.333, 0.952], atol=1e-3)


def test_misread_states():
    misread = [(1, 2), (2, 1), (2, 3), (3, 2)]
    model = fit(cav(), [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)], misread=misread, trust_first=True)
    assert_deviance(model, 3933.738)
    assert model.rates_.loc[1, 2] == pytest.approx(0.0896, abs=1e-4)
    np.testing.assert_allclose(
        model.misreadings()["probability"], [0.0269, 0.1749, 0.0632, 0.1151], atol=1e-4
    )


def test_a_cut():
    model = fit(cav(), cuts=[5])
    assert_deviance(model, 3919.996)
    np.testing.assert_allclose(ratio(model, 1, 2, "time from 5"), [2.199, 1.636, 2.955], atol=2e-3)


def test_a_censored_label_is_no_state():
    model = fit(cav(n_censored=50), censored={99: [1, 2, 3]})
    assert_deviance(model, 3737.628)
    assert model.states_ == [1, 2, 3, 4]
    assert model.rates_.loc[3, 4] == pytest.approx(0.2086, abs=1e-4)


def test_a_covariate_needs_no_scaling():
    assert -2 * fit(cav(covariates=["age"])).loglik_ <= 3933.105


def test_joint_damage():
    model = fit(psor(), PROGRESSION, exact=None)
    assert_deviance(model, 1246.015)
    np.testing.assert_allclose(
        [model.rates_.loc[move] for move in PROGRESSION], [0.0913, 0.1572, 0.2598], atol=1e-4
    )
    assert model.transition_table(5).loc[1, 4] == pytest.approx(0.042, abs=5e-4)


def test_shared_effects():
    effects = {"hieffusn": [PROGRESSION], "ollwsdrt": [PROGRESSION[:2], PROGRESSION[2]]}
    model = fit(psor(covariates=list(effects)), PROGRESSION, exact=None, effects=effects)
    assert_deviance(model, 1114.899)
    np.testing.assert_allclose(ratio(model, 2, 3, "hieffusn"), [1.646, 1.148, 2.359], atol=1e-3)
    np.testing.assert_allclose(
        [ratio(model, *move, "ollwsdrt")[0] for move in PROGRESSION], [0.565, 0.565, 1.641], atol=1e-3
    )


def test_a_move_that_cannot_happen_names_its_patient_and_time():
    with pytest.raises(lw.LagwiseError, match=r"id 100046.*2 is followed by 1 at time 6\.01.*moves="):
        fit(cav(), [(1, 2), (1, 4), (2, 3), (2, 4), (3, 2), (3, 4)])
