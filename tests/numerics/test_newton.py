import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from lagwise.numerics.newton import DeferredQuadratic, Quadratic, maximise, maximise_together, newton_search


def banana(point):
    return Quadratic(-rosen(point), -rosen_der(point), rosen_hess(point))


@pytest.mark.parametrize("start", [[-1.2, 1.0], [0.0, 3.0], [30.0, -20.0]])
def test_it_finds_the_top_of_a_function_that_is_not_concave(start):
    optimum = maximise(banana, np.array(start), tolerance=1e-14, max_steps=200)
    assert optimum.converged
    np.testing.assert_allclose(optimum.point, 1.0, atol=1e-8)
    assert optimum.value == banana(optimum.point).value


def test_every_step_goes_uphill_and_running_out_of_steps_is_not_convergence():
    optima = [maximise(banana, np.array([-1.2, 1.0]), tolerance=1e-14, max_steps=n) for n in range(8)]
    assert (np.diff([one.value for one in optima]) > 0).all()
    assert [(one.converged, one.n_steps) for one in optima] == [(False, n) for n in range(8)]


def test_points_outside_the_domain_are_rejected_without_their_derivatives():
    tried, derived = [], []

    def expand(point):  # log x - x, whose first Newton step from 3 goes to -3
        def derivatives():
            derived.append(point[0])
            return 1 / point - 1, np.diag(point**-2)

        tried.append(point[0])
        return DeferredQuadratic(np.log(point[0]) - point[0] if point[0] > 0 else np.nan, derivatives)

    optimum = maximise(expand, np.array([3.0]), tolerance=1e-12)
    assert optimum.converged
    assert optimum.point[0] == pytest.approx(1.0, abs=1e-9)
    assert min(tried) < 0 < min(derived)


@pytest.mark.parametrize(
    "expand",
    [
        lambda x: Quadratic(-float(x @ x), 2 * x, 2 * np.eye(1)),  # the gradient has the wrong sign
        lambda x: Quadratic(-np.inf, 0 * x, np.eye(1)),
        lambda x: Quadratic(0.0, x, np.full((1, 1), np.nan)),
    ],
)
def test_a_search_that_cannot_move_says_so(expand):
    optimum = maximise(expand, np.ones(1), tolerance=1e-10)
    assert not optimum.converged
    assert optimum.point[0] == 1


def test_searches_in_lockstep_end_where_they_do_alone():
    starts, passes = [np.array([-1.2, 1.0]), np.array([1.0, 1.01])], []

    def expand_all(points):
        passes.append(len(points))
        return [banana(point) for point in points.values()]

    together = maximise_together(expand_all, [newton_search(start, tolerance=1e-9) for start in starts])
    for start, optimum in zip(starts, together, strict=True):
        np.testing.assert_array_equal(optimum.point, maximise(banana, start, tolerance=1e-9).point)
    assert (passes[0], passes[-1]) == (2, 1)
