"""A first-order chain uses the pairs of states that have holes between them."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import softmax
from statsmodels.tools.numdiff import approx_fprime

import lagwise as lw
from simulators.shared_data import SHARED_DATA
from tests.support import case_path

pytestmark = pytest.mark.filterwarnings("ignore:The time .* skips")
TRUTH = np.array([[0.8, 0.15, 0.05], [0.2, 0.7, 0.1], [0.1, 0.3, 0.6]])


def seen_at(times, matrix=TRUTH, n_people=300, seed=0):
    """A panel that is seen only at some steps."""
    rng, paths = np.random.default_rng(seed), np.zeros((n_people, max(times) + 1), dtype=int)
    paths[:, 0] = rng.integers(len(matrix), size=n_people)
    for t in range(1, paths.shape[1]):
        paths[:, t] = (matrix.cumsum(axis=1)[paths[:, t - 1], :-1] < rng.random((n_people, 1))).sum(axis=1)
    return paths[:, times], [
        [y if t in times else None for t, y in enumerate(path)] for path in paths.tolist()
    ]


def test_the_fit_and_its_intervals_are_those_of_a_general_optimiser():
    times = [0, 1, 3, 6, 11]
    seen, panel = seen_at(times, n_people=3000)

    def matrix_of(point):
        return softmax(np.column_stack([np.zeros(3), point.reshape(3, 2)]), axis=1)

    def logs(point):
        powers = [np.linalg.matrix_power(matrix_of(point), gap) for gap in np.diff(times)]
        return np.log(np.concatenate([one[seen[:, k], seen[:, k + 1]] for k, one in enumerate(powers)]))

    best = optimize.minimize(lambda point: -logs(point).mean(), np.zeros(6), tol=1e-9).x
    model, firsts = lw.MarkovChain(1, errors="model").fit(panel), np.bincount(seen[:, 0])
    np.testing.assert_allclose(model.transition_table(), matrix_of(best), atol=2e-4)
    assert model.loglik_ == pytest.approx(logs(best).sum() + firsts @ np.log(firsts / 3000), abs=1e-3)
    scores, slopes = approx_fprime(best, logs), approx_fprime(best, lambda point: matrix_of(point).ravel())
    errors = np.sqrt(np.diag(slopes @ np.linalg.inv(scores.T @ scores) @ slopes.T))
    for fit, tolerance in ((model, 0.01), (lw.MarkovChain(1).fit(panel), 0.12)):
        table = fit.transitions()
        np.testing.assert_allclose((table["upper"] - table["lower"]) / (2 * 1.96), errors, rtol=tolerance)
    assert model.summary().facts["Transitions used"] == "12,000 of 12,000, with the 9,000 across holes"
    assert model.summary().facts["Errors"] == "model-based"


def test_a_chain_that_alternates_is_found_without_any_neighbouring_rows():
    matrix = np.array([[0.1, 0.9], [0.85, 0.15]])
    model = lw.MarkovChain().fit(seen_at([0, 2, 5, 7, 10], matrix)[1])
    np.testing.assert_allclose(model.transition_table(), matrix, atol=0.03)
    assert "longer memory is untested" in model.summary().findings[1]


def test_independent_states_keep_order_0():
    with pytest.warns(lw.DataWarning, match="Holes hide most"):
        assert lw.MarkovChain().fit(seen_at([0, 2, 5, 6], np.full((3, 3), 1 / 3))[1]).order_ == 0


def test_a_forbidden_move_is_reached_by_way_of_another_state(tmp_path):
    matrix = np.array([[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0, 0, 1]])
    model = lw.MarkovChain(1).fit(lw.Sequences(seen_at([0, 2, 5], matrix, 2000)[1], forbidden=[(0, 2)]))
    np.testing.assert_allclose(model.transition_table(), matrix, atol=0.03)
    model.save(tmp_path / "chain.json")
    pd.testing.assert_frame_equal(lw.load(tmp_path / "chain.json").transitions(), model.transitions())


def test_partitions_give_the_same_fit():
    dd = pytest.importorskip("dask.dataframe", reason="needs the 'dask' extra")
    panel = seen_at([0, 1, 4, 9], n_people=50)[1]
    frame = pd.DataFrame({"id": np.arange(50).repeat(10), "y": np.array(panel, dtype=float).ravel()})
    expected = lw.MarkovChain(1).fit(lw.Sequences.from_frame(frame, "y", id="id"))
    found = lw.MarkovChain(1).fit(lw.scan(dd.from_pandas(frame, 7), "y", id="id"))
    np.testing.assert_allclose(found.transition_table(), expected.transition_table())
    assert found.summary().facts["Transitions used"] == expected.summary().facts["Transitions used"]


@pytest.mark.parametrize(
    "model", [lw.MarkovChain(1, initial="condition"), lw.MTD(1), lw.ContextTree()], ids=repr
)
def test_other_fits_count_their_transitions_and_warn(model):
    panel = [[None, 0, 1, None, 1, None, None, 0, None], [1, None, 0]] * 5
    with pytest.warns(lw.DataWarning, match="only 5 of 20 .*gaps='visits'"):
        assert model.fit(panel).summary().facts["Transitions used"] == "5 of 20, without the 15 across holes"


@pytest.mark.parametrize("order", [1, "auto"])
def test_uneven_waves(order):
    data = lw.read(case_path("uneven_waves.csv"), state="state", id="id", time="year", step=1)
    table = lw.MarkovChain(order).fit(data).transition_table()
    assert (table.loc["well", "ill"], table.loc["ill", "well"]) == pytest.approx((0.1035, 0.2832), abs=1e-4)


@pytest.mark.skipif(not SHARED_DATA.exists(), reason="needs the shared data")
@pytest.mark.parametrize(
    ("name", "id", "time", "expected"), [("psor", "ptnum", "months", 0.060), ("cav", "PTNUM", "years", 0.241)]
)
def test_visits_at_rounded_times(name, id, time, expected):
    frame = pd.read_csv(SHARED_DATA / f"{name}.csv")
    frame = frame.assign(t=frame[time].round()).drop_duplicates([id, "t"], keep="last")
    model = lw.MarkovChain(1).fit(lw.Sequences.from_frame(frame, "state", id=id, time="t", step=1))
    assert np.linalg.matrix_power(model.transition_table(), 5)[0, 3] == pytest.approx(expected, abs=5e-4)
