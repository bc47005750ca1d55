"""The default search, against enumeration and on designs that a block of covariates misses."""

import io
import itertools
from functools import partial

import numpy as np
import pytest
from scipy import special

import lagwise as lw
from lagwise.numerics.logit_ranges.subsets import SubsetFits, SubsetPrior, search_subsets
from simulators import arena
from simulators import covariate_trees as designs
from tests.support import shared_path

Tree = partial(lw.CovariateContextTree, n_jobs=1)


def log_evidence(y, design, deviations, n_states):
    """Laplace's approximation, by plain Newton steps."""
    n_free = n_states - 1
    precision = np.linalg.inv(np.kron((np.eye(n_free) + 1) / 2, np.diag(np.square(deviations))))
    theta, seen = np.zeros(len(precision)), np.eye(n_states)[y]
    for _ in range(9):
        log_odds = np.pad(design @ theta.reshape(n_free, -1).T, ((0, 0), (1, 0)))
        laws = special.softmax(log_odds, axis=1)[:, 1:]
        spread = laws[:, :, None] * (np.eye(n_free) - laws[:, None, :])
        weighted = np.einsum("rkl,ra->rkal", spread, design)
        hessian = np.tensordot(weighted, design, (0, 0)).reshape(precision.shape) + precision
        peak = (seen * special.log_softmax(log_odds, axis=1)).sum() - theta @ precision @ theta / 2
        theta += np.linalg.solve(hessian, ((seen[:, 1:] - laws).T @ design).ravel() - precision @ theta)
    return peak + (np.linalg.slogdet(precision)[1] - np.linalg.slogdet(hessian)[1]) / 2


def subsets(items):
    return [one for size in range(len(items) + 1) for one in itertools.combinations(items, size)]


@pytest.mark.parametrize(("n_states", "seed"), [(2, 0), (2, 1), (3, 2), (3, 3)])
def test_one_context_gets_the_best_of_all_subsets(n_states, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(300, 5))
    y = designs.pushed(x @ [0.5, 0.7, 0, 0.35, 0], rng, n_states, lag=0, stickiness=0)
    group, follows = np.array([0, 0, 0, 0, 1, 1]), np.array([0, 0, 1, 2, 0, 4])
    alone, after, entry = np.log([[1, 1, 0.1, 0.1, 1, 0.1]]), np.log(np.full((1, 6), 0.7)), np.log([0.5, 0.3])

    def score(chosen):
        prior = sum((after if follows[one] in chosen else alone)[0, one] for one in chosen)
        design = np.column_stack([np.ones(300), x])[:, [0, *chosen]]
        return (
            prior
            + entry[np.unique(group[list(chosen)])].sum()
            + log_evidence(y, design, [2] * design.shape[1], n_states)
        )

    scores = {chosen: score(chosen) for chosen in subsets(range(1, 6))}
    prior = SubsetPrior(
        group, follows, alone, after, entry, 0.0, np.ones(2, bool), 0.25, np.array([0.25]), 1.0
    )
    fits = SubsetFits.blank(1, n_states, 7, 2)
    ranges = np.array([[0, 300, 0, -1]])
    search_subsets(designs.range_design(x.T, y), ranges, np.array([300.0]), np.arange(1), prior, fits)
    assert tuple(sorted(fits.kept[fits.kept > 0])) == max(scores, key=scores.get)
    assert fits.score[0] == pytest.approx(max(scores.values()), abs=0.02)
    shares = special.softmax(list(scores.values()))
    exact = [
        sum(share for share, one in zip(shares, scores, strict=True) if g in group[list(one)]) for g in (0, 1)
    ]
    np.testing.assert_allclose(special.expit(fits.present - fits.absent)[0], exact, atol=0.05)


@pytest.mark.parametrize(
    ("stickiness", "slopes"),
    [
        (0, [[0, 0], [0, 0]]),
        (0, [[0.8, 0], [0.8, 0]]),
        (1.5, [[0, 0], [0, 0]]),
        (1.5, [[0.8, 0], [0.8, 0]]),
        (1.5, [[1.2, 0], [0, 0]]),
        (0, [[0.9, 0], [-0.9, 0]]),
        (1.5, [[0.7, 1.2], [0.7, 0]]),
    ],
)
def test_the_whole_search_finds_the_best_of_all_models(stickiness, slopes):
    """Every tree of depth 1, with every choice of shared and own terms, each as one joint regression."""
    rng = np.random.default_rng(0)
    x, y = rng.permuted(np.tile([[-1.0], [1.0]], (300, 2)), axis=0), np.zeros(600, dtype=int)
    for t in range(1, 600):
        y[t] = rng.random() < special.expit(stickiness * (y[t - 1] - 0.5) + x[t - 1] @ slopes[y[t - 1]])
    inside, scores = np.eye(2)[y[:-1]], {}
    for shared, split in itertools.product(subsets(range(2)), (False, True)):
        for own in subsets(list(itertools.product(range(2), repeat=2)) * split):
            prior = np.log([1, 1 / 4, 1 / 8][len(shared)])
            for covariate in {covariate for _, covariate in own}:
                rates, count = np.array([1, 0.15, 0.02]), sum(other == covariate for _, other in own)
                prior += np.log(np.mean(rates**count / (1 + rates) ** 2) / (1 if covariate in shared else 4))
            columns = [np.ones(599), *inside.T[: 2 * split], *(inside[:, s] * x[:-1, c] for s, c in own)]
            design = np.column_stack([*columns, x[:-1, shared]])
            deviations = [2.5] * len(columns) + [1] * len(shared)
            terms = {((s,) * split, f"x{c}", False) for s, c in own}
            common = [c for c in shared if all(other != c for _, other in own)]
            terms |= {((s,) * split, f"x{c}", c in common) for s in (0, 1) for c in shared}
            key = split, frozenset(terms)
            scores[key] = max(scores.get(key, -np.inf), prior + log_evidence(y[1:], design, deviations, 2))
    found = Tree(max_depth=1, errors="model").fit(y, covariates={"x0": x[:, 0], "x1": x[:, 1]})
    table = found.coefficients().query("lag == 1")
    is_common = table.groupby("term")["shared"].transform("all")  # one slope, however it is written
    terms = frozenset(zip(table["context"], table["term"], is_common, strict=True))
    assert (bool(found.lags_), terms) == max(scores, key=scores.get)


@pytest.mark.parametrize(
    ("design", "term", "lag", "lags"),
    [
        (designs.one_of_ten, "x", 1, [1]),
        (partial(designs.one_of_ten, n_states=3), "x", 1, [1]),
        (designs.one_level, "x=a", 1, [1]),
        (designs.u_shape, "^2", 1, [1]),
        (designs.third_lag, "x", 3, [1]),
        (designs.no_memory, "x", 1, []),
    ],
)
def test_the_one_covariate_that_matters_is_found_alone(design, term, lag, lags):
    found = Tree().fit(design(np.random.default_rng(0)))
    assert (found.covariate_memory_, found.lags_) == ({"x": [lag]}, lags)
    assert found.coefficients()["term"].str.endswith(term).any()
    assert found.inclusion_["x"] > 0.99 > 0.5 > found.inclusion_.drop("x").max()
    assert "This covariate matters: x" in " ".join(found.summary().findings)


@pytest.mark.parametrize(
    "design",
    [
        partial(designs.only_noise, n=500),
        designs.rare_state,
        designs.with_holes,
        partial(designs.people_who_differ, n_people=60, length=40),
    ],
)
def test_idle_covariates_stay_out(design):
    rng = np.random.default_rng(0)
    fits = [Tree(max_depth=2).fit(design(rng)) for _ in range(20)]
    assert sum(bool(found.covariate_memory_) for found in fits) <= 2


def test_it_is_the_allowance_for_dependence_that_keeps_a_static_covariate_out():
    rng = np.random.default_rng(0)
    panels = [designs.people_who_differ(rng, n_people=20, length=300) for _ in range(12)]
    robust, model = (
        sum(bool(Tree(max_depth=1, errors=errors).fit(data).covariate_memory_) for data in panels)
        for errors in ("robust", "model")
    )
    assert robust <= 1 < 5 <= model


def test_inclusion_is_given_by_context():
    found = Tree().fit(designs.simulate(designs.true_model(2), 4000, np.random.default_rng(0)))
    inclusion = found.context_inclusion_["x"].to_dict()
    assert inclusion.pop((1, 1)) < 0.3
    assert min(inclusion.values()) > 0.99
    with pytest.raises(AttributeError, match="selection='each'"):
        Tree("bic").fit([0, 1] * 20).inclusion_  # noqa: B018


def test_a_curve_is_predicted_said_and_plotted():
    found = Tree().fit(designs.u_shape(np.random.default_rng(1), n=6000))
    grid = np.linspace(-2, 2, 9)
    laws = found.predict_proba([[0, 0]] * 9, covariates={"x": grid.repeat(2)})[1::2, 1]
    np.testing.assert_allclose(laws, special.expit(0.9 * (grid**2 - 1) - 1), atol=0.04)
    assert "when x was in between" in found.summary().findings[0]
    figure = found.plot_effects()
    figure.savefig(io.BytesIO(), format="png")
    assert (
        6
        < np.argmax(np.abs(figure.axes[0].lines[0].get_ydata() - figure.axes[0].lines[0].get_ydata()[0]))
        < 12
    )


def test_small_effects_of_many_levels_are_shrunk_together():
    rng = np.random.default_rng(0)
    level, effects = rng.integers(30, size=6000), np.linspace(-0.5, 0.5, 30)
    names = np.array([f"l{index}" for index in range(30)])
    data = lw.Sequences(designs.pushed(effects[level], rng, lag=0, stickiness=0), known={"x": names[level]})
    found = Tree().fit(data)
    fitted = special.logit(found.predict_proba(lw.Sequences([0] * 30, known={"x": names}))[:, 1])
    raw = special.logit(data.to_frame().groupby(level)["state"].apply(lambda states: np.mean(states == 1)))
    assert np.corrcoef(fitted, effects)[0, 1] > 0.85
    assert fitted.std() < 0.95 * raw.std()
    assert "leaves out x=" in Tree("bic", max_depth=1).fit(data).summary().findings[-1]


def test_one_wild_value_does_not_hide_a_covariate():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    y = designs.pushed(x, rng)
    x[5] = 1e6
    slope = Tree().fit(y, covariates={"x": x}).coefficients().query("lag == 1").iloc[0]
    assert slope["term"].startswith("clip(x, -1.")
    assert slope["lower"] < 1 < slope["upper"]


def test_near_twins_share_their_inclusion():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    found = Tree().fit(designs.pushed(x, rng), covariates={"x": x, "twin": x + rng.normal(size=2000) / 100})
    assert len(found.covariate_memory_) == 1
    assert found.inclusion_.between(0.2, 0.8).all()
    assert "not settled" in " ".join(found.summary().findings)


def test_impossible_transitions_are_no_memory():
    steps = np.random.default_rng(0).random(20_000) < 0.3
    assert Tree().fit([0, 1, 2] * 300).lags_ == Tree().fit(steps.cumsum() % 6).lags_ == [1]


def test_unusual_first_steps_are_predicted_but_are_no_memory():
    rng = np.random.default_rng(0)
    log_odds = np.zeros((12, 500, 2))
    log_odds[2, :, 1] = 3
    panel = designs.sticky_chain(log_odds, rng).T
    found = Tree().fit(panel)
    assert found.lags_ == [1]
    assert found.predict_proba([0, 0, 0])[2, 1] > 0.8 > 0.35 > found.predict_proba([0] * 6)[5, 1]


def test_contexts_grow_beyond_the_usual_depth_only_where_needed():
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=30_000)
    assert Tree().fit(y).n_obs_ == 30_000 - 6
    for t in np.flatnonzero(rng.random(30_000) < 0.8):
        y[t] = y[t - 8]
    assert 8 in Tree().fit(y).lags_


def test_static_covariates_do_not_make_mvad_worse_than_the_tree_without_them():
    shared_path("arena/mvad.csv")
    found = Tree()
    assert arena.loss(found, "mvad") < 1.005 * arena.loss(lw.ContextTree(n_jobs=1), "mvad")
    assert found.inclusion_["s_gcse5eq"] > 0.99
