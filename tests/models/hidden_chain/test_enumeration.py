"""The likelihood, predictions, memberships and decoded path against a sum over every path and missing label."""

import itertools

import numpy as np
import pytest

import lagwise as lw
from lagwise.models.base.protocol import fitted_model

FIRST = np.array([0.3, 0.7])


def tables(order, hidden_order, sizes, seed=0):
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.ones(2), (2,) * hidden_order)
    emissions = [rng.dirichlet(np.ones(size), (2, *[size] * order)) for size in sizes]
    return transitions, emissions, rng.normal(size=transitions.shape)


def paths(labels, x, transitions, emissions, slopes):
    """Every hidden path with every way to fill the holes of the (series, rows) `labels`, and its probability."""
    hidden_order, order, n_rows = transitions.ndim - 1, emissions[0].ndim - 2, len(x)
    holes = np.argwhere(labels < 0)
    for filling in itertools.product(*(range(emissions[series].shape[-1]) for series, _ in holes)):
        filled = labels.copy()
        filled[labels < 0] = filling
        for path in itertools.product(range(2), repeat=n_rows):
            mass = FIRST[path[0]]
            for t in range(n_rows):
                if t:
                    history = tuple(path[max(t - lag, 0)] for lag in range(hidden_order, 0, -1))
                    odds = transitions[history] * np.exp(slopes[history] * x[t - 1])
                    mass *= odds[path[t]] / odds.sum()
                for own, table in zip(filled, emissions, strict=True):
                    row = table[path[t]]
                    for lag in range(order, 0, -1):
                        row = row[own[t - lag]] if t >= lag else row.mean(axis=0)
                    mass *= row[own[t]]
            yield path, filled, mass


ONE, HOLED = [[0, 2, 1, 1, 0]], [[-1, 2, -1, -1, 0]]
TWO = [[0, -1, 1, 2], [1, -1, -1, 0]]


@pytest.mark.parametrize(
    ("order", "hidden_order", "labels"),
    [
        (0, 1, ONE),
        (0, 1, HOLED),
        (1, 1, ONE),
        (1, 1, HOLED),
        (2, 2, HOLED),
        (0, 3, ONE),
        (0, 1, TWO),
        (1, 2, TWO),
    ],
)
def test_every_result_equals_enumeration(order, hidden_order, labels):
    labels = np.array(labels)
    transitions, emissions, slopes = tables(order, hidden_order, [3, 2][: len(labels)])
    names, x = ["u", "v"][: len(labels)], np.linspace(-1, 2, labels.shape[1])
    model = lw.HiddenMarkovChain.from_parameters(
        transitions,
        dict(zip(names, emissions, strict=True)),
        None,
        FIRST,
        covariates={"x": slopes.reshape(-1, 2)},
    )

    def as_data(labels):
        columns = {
            name: [None if code < 0 else code for code in own]
            for name, own in zip(names, labels.tolist(), strict=True)
        }
        return lw.Sequences(columns, {"x": x[: labels.shape[1]]})

    data = as_data(labels)
    hidden, _, masses = map(np.array, zip(*paths(labels, x, transitions, emissions, slopes), strict=True))
    assert np.nansum(model.score_samples(data)) == pytest.approx(np.log(masses.sum()))
    np.testing.assert_allclose(model.memberships(data).iloc[:, 1], masses @ hidden / masses.sum())
    if not order:  # holes then need no filling, and the path is the likeliest by itself
        masses = np.array([masses[(hidden == path).all(axis=1)].sum() for path in hidden])
    assert model.decode(data).tolist() == [model.hidden_states_[state] for state in hidden[masses.argmax()]]

    # A forecast is the distribution of the labels that follow a prefix.
    cut = labels.shape[1] - 2
    ahead = np.where(np.arange(len(x)) < cut, labels, -1)
    _, filled, masses = map(np.array, zip(*paths(ahead, x, transitions, emissions, slopes), strict=True))
    forecast = model.forecast(as_data(labels[:, :cut]), 2, future={"x": x[cut:]})
    expected = [np.bincount(filled[:, 0, t], masses) / masses.sum() for t in (cut, cut + 1)]
    np.testing.assert_allclose(forecast["u"] if len(names) > 1 else forecast, expected)


@pytest.mark.filterwarnings("ignore::lagwise.ConvergenceWarning")
def test_a_fit_has_the_likelihood_of_its_printed_tables():
    panel = np.random.default_rng(0).integers(2, size=(12, 4))
    weights = np.arange(12) % 3
    model = lw.HiddenMarkovChain("states", n_starts=2).fit(lw.Sequences(panel, weights=weights))
    first, moves, emits = (
        one.to_numpy() for one in (model.first_hidden_, model.hidden_transitions_, model.emissions_)
    )
    hidden = np.array(list(itertools.product(range(2), repeat=4)))
    priors = first[hidden[:, 0]] * moves[hidden[:, :-1], hidden[:, 1:]].prod(axis=1)
    assert model.loglik_ == pytest.approx(
        weights @ np.log(emits[hidden, panel[:, None]].prod(axis=2) @ priors)
    )


@pytest.mark.parametrize("moves", [[[0.9, 0.1], [0.2, 0.8]], np.eye(2)], ids=["forgetful", "never forgets"])
def test_late_rows_are_predicted_as_in_one_pass_from_the_start(moves):
    model = lw.HiddenMarkovChain.from_parameters(moves, [[0.52, 0.48], [0.48, 0.52]], first_hidden=[0.5, 0.5])
    fitted = fitted_model(model)
    data, rows = fitted.encode(np.random.default_rng(0).integers(2, size=6000))
    np.testing.assert_allclose(
        fitted.probabilities(data, rows[-5:]), fitted.probabilities(data, rows)[-5:], atol=1e-13
    )
