"""The likelihood of every kind of record against a slow twin, which sums over all paths of true states."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm, expm_frechet
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import lagwise as lw
from lagwise.models.continuous_time.exponential import Moves, propagate
from simulators import visits

pytestmark = pytest.mark.filterwarnings("ignore::lagwise.LagwiseWarning")
MOVES = visits.moves_of(visits.ILLNESS)


@pytest.mark.parametrize("scale", [1e-9, 0.3, 20, 1e3, 1e6])
@pytest.mark.parametrize("equal_rates", [False, True])
def test_products_and_gradients_equal_scipys(scale, equal_rates):
    rng = np.random.default_rng(0)
    sources, targets = np.array([0, 1, 2, 2, 1]), np.array([1, 2, 3, 1, 0])
    hazards = scale * (np.ones((5, 70)) if equal_rates else 10 ** rng.uniform(-5, 0, (5, 70)))
    starts, ends = rng.random((2, 4, 70))
    reached, gradients = propagate(Moves(4, sources, targets, np.ones(5, bool)), hazards, starts, ends)
    for i in (0, 69):
        by_move = np.zeros((5, 4, 4))
        by_move[range(5), sources, targets] = hazards[:, i]
        by_move = visits.generators(by_move)
        np.testing.assert_allclose(reached[:, i], starts[:, i] @ expm(by_move.sum(axis=0)), atol=1e-8)
        expected = [starts[:, i] @ expm_frechet(by_move.sum(axis=0), one)[1] @ ends[:, i] for one in by_move]
        np.testing.assert_allclose(gradients[:, i], expected, atol=1e-8)


def test_a_tiny_probability_keeps_its_digits():
    chain = Moves(6, np.arange(5), np.arange(1, 6), np.ones(5, bool))
    reached, _ = propagate(chain, np.full((5, 1), 1e-9), np.eye(6)[:, :1])
    assert reached[5, 0] == pytest.approx(1e-45 / 120, rel=1e-6)


def records():
    """Short records with a changing covariate, holes, and a label that means well or ill."""
    frame, rng = visits.clinic(60, seed=1, n_visits=4), np.random.default_rng(0)
    may_change = frame["id"].duplicated() & (frame["state"] < 2)
    draws = rng.random(len(frame))
    state = (
        frame["state"]
        .mask(may_change & (draws < 0.1), 9)
        .astype(object)
        .mask(may_change & (draws > 0.92), None)
    )
    return frame.assign(state=state, x=frame["x"] + rng.normal(size=len(frame)))


def twin_logliks(theta, frame, exact, cut, misread):
    """By person. `theta` has log-rates, effects of x and of the cut, and log-odds of misreading and of starting ill."""
    recorded = np.eye(3)
    if misread:
        recorded[:2, :2] = [[1, np.exp(theta[-3])], [np.exp(theta[-2]), 1]]
        recorded /= recorded.sum(axis=1, keepdims=True)
    first = np.array([1, np.exp(theta[-1]), 0]) / (1 + np.exp(theta[-1])) if misread else np.ones(3)
    shown = {**dict(enumerate(recorded.T)), 9: np.array([1, 1, 0]), None: np.ones(3)}

    def generator(x, late):
        rates = np.zeros((3, 3))
        rates[tuple(np.transpose(MOVES))] = np.exp(theta[:4] + x * theta[4:8] + (theta[8:12] if late else 0))
        return visits.generators(rates)

    found = []
    for times, labels, xs in frame:
        matrices = []
        for start, stop, label, x in zip(times, times[1:], labels[1:], xs, strict=False):
            middle = np.clip(cut, start, stop)
            matrix = expm(generator(x, False) * (middle - start))
            matrix = matrix @ expm(generator(x, True) * (stop - middle)) if stop > cut else matrix
            matrices.append(matrix[:, :2] @ generator(x, stop > cut)[:2] if exact and label == 2 else matrix)
        total = 0
        for path in itertools.product(*(np.flatnonzero(shown[label]) for label in labels)):
            steps = [matrix[a, b] for matrix, a, b in zip(matrices, path, path[1:], strict=False)]
            total += (
                first[path[0]]
                * np.prod(steps)
                * np.prod([shown[a][b] for a, b in zip(labels, path, strict=True)])
            )
        found.append(np.log(total))
    return np.array(found)


def by_person(frame):
    return [
        (one["time"].to_numpy(), one["state"].tolist(), one["x"].to_numpy()) for _, one in frame.groupby("id")
    ]


@pytest.mark.parametrize(
    ("exact", "cut", "misread"),
    [(False, np.inf, False), (True, 1.5, False), (True, np.inf, True), (False, 1.5, True)],
)
def test_the_fit_is_a_maximum_of_the_twins_likelihood(exact, cut, misread):
    frame = records()
    model = lw.ContinuousTimeChain(
        MOVES,
        exact=[2] if exact else None,
        cuts=[cut] if cut < np.inf else None,
        censored={9: [0, 1]},
        misread=[(0, 1), (1, 0)] if misread else None,
    ).fit(visits.as_visits(frame, covariates=["x"]))
    theta, people = (
        model._state.process.parameters,
        by_person(frame.assign(x=(frame["x"] - frame["x"].mean()) / frame["x"].std(ddof=0))),
    )

    def total(parameters):
        return twin_logliks(parameters, people, exact, cut, misread).sum()

    first_labels = twin_logliks(
        theta, [tuple(part[:1] for part in one) for one in people], exact, cut, misread
    )
    assert model.loglik_ == pytest.approx(total(theta) - first_labels.sum(), abs=1e-8)
    assert np.abs(approx_fprime(theta, total))[~model._state.is_held].max() < 0.01


def test_both_kinds_of_error_equal_numerical_ones():
    frame = visits.clinic(
        150, seed=0, n_visits=3
    )  # enough to determine every rate, so the prior plays no part
    people, data = by_person(frame), visits.as_visits(frame, covariates=["x"])
    tables = {
        kind: lw.ContinuousTimeChain(MOVES, errors=kind).fit(data).coefficients()
        for kind in ("model", "robust")
    }
    theta = tables["model"]["estimate"].to_numpy()
    centred = [(times, labels, xs - frame["x"].mean()) for times, labels, xs in people]

    def logliks(parameters):
        return twin_logliks(parameters, centred, False, np.inf, False)

    inverse, scores = (
        np.linalg.inv(-approx_hess(theta, lambda one: logliks(one).sum())),
        approx_fprime(theta, logliks),
    )
    np.testing.assert_allclose(tables["model"]["std_error"], np.sqrt(inverse.diagonal()), rtol=1e-3)
    sandwich = np.maximum((inverse @ scores.T @ scores @ inverse).diagonal() * 150 / 149, inverse.diagonal())
    np.testing.assert_allclose(tables["robust"]["std_error"], np.sqrt(sandwich), rtol=0.01)


def test_a_log_of_changes_gives_moves_over_time_at_risk():
    truth = lw.ContinuousTimeChain.from_parameters(visits.ILLNESS)
    log = truth.simulate(until=6, n_sequences=3000, random_state=0)
    model = lw.ContinuousTimeChain(exact=True).fit(
        lw.Sequences.from_frame(log, "state", id="id", time="time", gaps="consecutive")
    )
    spells = log.assign(
        to=log.groupby("id")["state"].shift(-1), length=-log.groupby("id")["time"].diff(-1)
    ).dropna()
    expected = (
        pd.crosstab(spells["state"], spells["to"])
        .div(spells.groupby("state")["length"].sum(), axis=0)
        .to_numpy()
    )
    moves = tuple(np.transpose(MOVES))
    np.testing.assert_allclose(model.rates_.to_numpy()[moves], expected[moves], rtol=1e-5)
    np.testing.assert_allclose(expected[moves], visits.ILLNESS[moves], rtol=0.1)


def test_weights_count_copies_and_the_unit_of_time_does_not_matter():
    frame = visits.clinic(50, seed=3).assign(weight=lambda table: 1 + table["id"] % 2)
    copied = pd.concat([frame, frame[frame["weight"] == 2].assign(id=lambda table: -table["id"])])
    weighted = lw.ContinuousTimeChain(MOVES).fit(visits.as_visits(frame, weight="weight"))
    rescaled = lw.ContinuousTimeChain(MOVES).fit(visits.as_visits(copied.assign(time=copied["time"] * 1e6)))
    assert weighted.loglik_ == pytest.approx(rescaled.loglik_)
    np.testing.assert_allclose(weighted.rates_, rescaled.rates_ * 1e6, rtol=1e-5)
    np.testing.assert_allclose(
        weighted.coefficients()["std_error"], rescaled.coefficients()["std_error"], rtol=1e-4
    )


@pytest.mark.parametrize("seed", [3, 9, 14, 22, 25, 26])
def test_a_hard_design_ends_above_the_truth(seed):
    rates, frame = visits.hard_design(seed)
    data = visits.as_visits(frame, static=["x"], states=list(range(rates.shape[1])))
    assert lw.ContinuousTimeChain(visits.moves_of(rates[0])).fit(data).loglik_ > visits.loglik(rates, frame)
