import numpy as np
import pytest
from scipy.special import expit

from lagwise.data.coding.coded import Coded, CovariateCoding
from lagwise.models.base import effect_curves

CODING = CovariateCoding("x", "lagged", 10.0, 2.0)


def logit_of_two_lags(data, rows):
    newest, older = (data.values_at(rows, lag)[0] for lag in (1, 2))
    second = expit(data.y[rows - 1] + newest - 0.5 * older)
    return np.column_stack([1 - second, second])


@pytest.mark.parametrize(("memory", "shift"), [(None, None), (2, None), (2, 1), (2, 2)])
def test_a_curve_is_the_mean_prediction_with_one_input_set(memory, shift):
    rng = np.random.default_rng(0)
    y, x, weights = rng.integers(2, size=40), rng.normal(size=40), np.array([1.0, 3.0])
    data = Coded(y[None].astype(np.int32), (2,), np.array([0, 20, 40]), weights, x[None], (CODING,))
    rows, grid = np.r_[2:20, 22:40], np.array([-1.0, 2.0])
    curve = effect_curves.covariate_curve(logit_of_two_lags, data, rows, 0, grid, memory=memory, shift=shift)
    for place, value in enumerate(grid):
        newest, older = (value if shift in (None, lag) else x[rows - lag] for lag in (1, 2))
        expected, own = expit(y[rows - 1] + newest - 0.5 * older), weights[rows // 20]
        assert curve.overall[place, 1] == pytest.approx(np.average(expected, weights=own))
        assert curve.of_group(1)[place, 1] == pytest.approx(np.average(expected, weights=own * y[rows - 1]))


def test_among_sticky_states_the_move_that_changes_most_is_told():
    def curve_of(matrix):
        changed = matrix + np.array([[0, 0, 0], [-0.001, -0.03, 0.031], [0, 0, 0]])
        return effect_curves.average_curve(
            np.arange(2), np.array([matrix, changed]), np.ones(3), np.arange(3)
        )

    assert curve_of(0.01 + 0.97 * np.eye(3)).telling_move() == (1, 2)
    restless = curve_of(np.full((3, 3), 1 / 3))
    assert (restless.telling_move(), restless.widest_state()) == (None, 2)


def test_the_grid_holds_few_values_whole_and_never_one_point():
    assert effect_curves.in_users_units(CODING, effect_curves.covariate_grid(CODING, np.arange(3.0))) == [
        10,
        12,
        14,
    ]
    mostly_dry = np.append(np.zeros(2000), np.arange(1.0, 41))
    assert len(effect_curves.covariate_grid(CODING, mostly_dry)) > 10
