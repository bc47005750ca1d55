import copy
import io
import pickle
import warnings

import numpy as np
import pytest

import lagwise as lw
from lagwise.models.base.documents import write_document
from lagwise.models.tensor.hard import draws as hard_draws
from lagwise.models.tensor.hard import sweep as hard_sweep
from lagwise.models.tensor.occupied_cells import cells_of
from lagwise.models.tensor.sampling import run_chains
from lagwise.models.tensor.soft import draws as soft_draws
from lagwise.models.tensor.soft import sampler as soft
from lagwise.models.tensor.soft import sweep as soft_sweep
from simulators.tensor_cases import draw_chain
from tests.support import shared_frame

pytestmark = pytest.mark.filterwarnings("ignore::lagwise.ConvergenceWarning")
both = pytest.mark.parametrize("clustering", ["hard", "soft"])
Y, TRUTH = draw_chain(3, (1, 4), 1000, seed=0)


def fit(clustering, y=Y[:500], max_lag=6, **settings):
    settings = {"iterations": 500, "random_state": 0} | settings
    return lw.TensorMarkovChain(max_lag, clustering=clustering, **settings).fit(y)


@pytest.fixture(scope="module", params=["hard", "soft"])
def model(request):
    return fit(request.param)


def test_lags_and_probabilities_are_recovered(model):
    assert model.lags_ == [1, 4]
    assert model.order_probabilities_.argmax() == 4
    assert model.n_lags_probabilities_.argmax() == 2
    assert model.n_lags_probabilities_ @ np.arange(7) == pytest.approx(model.inclusion_.sum())
    assert np.abs(model.predict_proba(Y) - TRUTH)[500:].mean() < 0.04
    assert model.loglik_ == pytest.approx(model.score_samples(Y[:500])[6:].sum())


def test_intervals_nest_around_the_prediction(model):
    (low, high), (lower, higher) = model.predict_interval(Y[:40], 0.5), model.predict_interval(Y[:40], 0.99)
    probabilities = model.predict_proba(Y[:40])
    assert (
        (lower <= low) & (low < high) & (high <= higher) & (lower < probabilities) & (probabilities < higher)
    ).all()
    np.testing.assert_array_equal(low, model.predict_interval(Y[:40], 0.5)[0])


@both
def test_intervals_cover_the_truth_at_about_their_level(clustering):
    covered = []
    for seed in range(12):
        y, probabilities = draw_chain(3, (1, 2), 500, seed)
        lower, upper = fit(clustering, y, 3, chains=2).predict_interval(y)
        covered.append(((lower < probabilities) & (probabilities < upper))[3:].mean())
    assert 0.7 < np.mean(covered) < 0.97


def test_draws_average_to_the_prediction_and_are_plotted(model):
    model = pickle.loads(pickle.dumps(model))
    draws = model.predict_draws(Y[:20])
    assert draws.shape == (4, 100, 20, 3)
    np.testing.assert_allclose(draws.mean(axis=(0, 1))[4:], model.predict_proba(Y[:20])[4:], atol=0.025)
    running_mean = model.plot_trace(Y[:20], 7).axes[1].lines[1].get_ydata()
    assert running_mean[-1] == pytest.approx(model.predict_proba(Y[:20])[7, 1], abs=0.025)


def test_monte_carlo_errors_match_the_spread_between_seeds():
    fits = [fit("hard", Y[:60], iterations=200, random_state=seed) for seed in range(12)]
    spread = np.var([one.predict_proba(Y[:40]) for one in fits], axis=0, ddof=1).mean() ** 0.5
    assert np.mean([one.predict_error(Y[:40]) ** 2 for one in fits]) ** 0.5 == pytest.approx(spread, rel=0.3)


def test_each_lag_may_have_its_own_gamma():
    def priors(gamma):
        return fit("soft", Y[:30], 2, gamma=gamma, iterations=10, chains=1)._posterior.prior_inclusion

    np.testing.assert_allclose(priors([0.01, 2.0]), [priors(0.01)[0], priors(2.0)[1]])
    assert priors(0.01)[1] < 0.9 * priors(2.0)[1]


def test_with_no_lag_the_interval_is_that_of_a_beta():
    from scipy.stats import beta

    y = np.random.default_rng(0).random(201) < 0.3
    lower, upper = fit("hard", y, 1, phi=10).predict_interval(y[:3])
    ones = y[1:].sum()
    np.testing.assert_allclose(
        [lower[2, 1], upper[2, 1]], beta(ones + 0.5, 200.5 - ones).interval(0.9), atol=0.006
    )


def test_soft_predictions_are_equation_4():
    posterior = fit("soft", chains=1, iterations=20)._posterior
    draws, levels = posterior.draws, np.random.default_rng(0).integers(4, size=(len(posterior.draws.used), 9))
    memberships, kernels, empty_kernels = draws._means
    expected, base = np.zeros((9, 3)), 0
    for draw, sizes in enumerate(draws.sizes):
        core = np.tile(empty_kernels[draw], (*sizes, 1))
        cells = slice(*draws.starts[draw : draw + 2])
        core[tuple(draws.digits[cells].T)] = kernels[draws.atom_starts[draw] + draws.atoms[cells]]
        core = np.tile(core, (9, *[1] * core.ndim))
        for column, size in zip(levels, sizes, strict=True):
            matrix = memberships[base : base + 4 * size].reshape(4, size) if size > 1 else np.ones((4, 1))
            core, base = np.einsum("rh,rh...->r...", matrix[column], core), base + 4 * size * (size > 1)
        expected += core / len(draws.sizes)
    np.testing.assert_allclose(draws.mean_probabilities(levels.astype(np.uint8)), expected)


def test_cells_are_numbered_even_when_the_tensor_outgrows_an_integer():
    levels = np.random.default_rng(0).integers(1, 4, (60, 300)).astype(np.uint8).repeat(2, axis=1)
    cell, firsts = cells_of(levels, np.tile(np.arange(4, dtype=np.uint8), (60, 1)), np.full(60, 3))
    np.testing.assert_array_equal(cell, np.arange(300).repeat(2))
    np.testing.assert_array_equal(firsts, np.arange(0, 600, 2))


def test_a_lag_in_the_hundreds_is_found():
    truth = lw.TensorMarkovChain.from_parameters(
        [0, 1], [1, 230], [[[0.9, 0.1], [0.6, 0.4]], [[0.2, 0.8], [0.5, 0.5]]]
    )
    y = truth.simulate(3000, random_state=0)
    assert fit("hard", y, 300, iterations=100).lags_ == [1, 230]


@both
def test_a_large_alphabet_is_clustered(clustering):
    generator, y = np.random.default_rng(0), [0, 0]
    for _ in range(1500):  # the state two steps back matters only through its remainder modulo 3
        y.append(
            int(
                4 * (y[-2] % 3) + generator.integers(4)
                if generator.random() < 0.9
                else generator.integers(12)
            )
        )
    model = fit(clustering, y, 3, iterations=200, chains=2)
    assert model.lags_ == [2]
    assert model.score(y) > -1.75
    if clustering == "hard":
        assert model.summary().table.loc["lag 2", "classes"] == 3


@both
def test_covariates_interact_with_lags(clustering):
    generator, y = np.random.default_rng(0), [0]
    shift, noise = generator.choice(["day", "night"], 600), generator.normal(size=600)
    for t in range(1, 600):
        y.append(int(generator.random() < (0.9 if y[-1] and shift[t] == "day" else 0.2)))
    model = fit(clustering, lw.Sequences(y, {"noise": noise}, known={"shift": shift}), 2)
    assert model.covariate_inclusion_["shift"] > 0.95
    assert model.covariate_inclusion_["noise"] < 0.5
    assert model.bayes_factor(include=[1, "shift"]) > 10
    model.plot().savefig(io.BytesIO(), format="png")


@both
def test_a_seed_fixes_the_result_wherever_batches_end_or_run(clustering, monkeypatch):
    expected = fit(clustering, iterations=60)

    def elsewhere(function, tasks, n_jobs):
        function(tasks[0])  # a cluster may run a task twice
        return [pickle.loads(pickle.dumps(function(pickle.loads(pickle.dumps(task))))) for task in tasks]

    monkeypatch.setattr(run_chains, "task_map", elsewhere)
    monkeypatch.setattr(run_chains, "_BATCH_SECONDS", 0.001)
    found = fit(clustering, iterations=60)
    np.testing.assert_array_equal(
        found._posterior.trace.log_likelihood, expected._posterior.trace.log_likelihood
    )
    np.testing.assert_array_equal(found.predict_proba(Y), expected.predict_proba(Y))


def test_an_automatic_run_stops_when_it_is_precise():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = fit("hard", Y[:60], iterations="auto")
    assert model.converged_
    assert 0 < model.diagnostics_["mcse"].iloc[:6].max() <= 0.015


def test_a_short_run_warns_with_a_remedy():
    with pytest.warns(lw.ConvergenceWarning, match=r"R-hat.*iterations=200"):
        model = fit("soft", Y[:40], iterations=20)
    assert not model.converged_
    assert "not converged" in str(model.summary())


def test_draws_go_to_arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pytest.importorskip("arviz")
    model = fit("hard", Y[:60], iterations=250, burn_in=50, thin=5, chains=3)
    included = model.to_arviz().posterior["included"]
    assert dict(included.sizes) == {"chain": 3, "draw": 40, "lag": 6}
    np.testing.assert_allclose(included.mean(["chain", "draw"]), model.inclusion_)


@pytest.mark.parametrize(
    "setting",
    [{"clustering": "firm"}, {"chains": 0}, {"burn_in": 500}, {"thin": 1.5}, {"phi": -1}, {"alpha": 0},
     {"gamma": "x"}, {"gamma": [1, 2]}, {"full_order": "yes"},
     {"concentration": 0}, {"covariate_bins": 1}, {"iterations": 3}],
)  # fmt: skip
def test_bad_settings_are_named(setting):
    with pytest.raises(lw.LagwiseError, match=next(iter(setting))):
        fit(**{"clustering": "hard"} | setting)


def test_given_parameters_are_multiplied_out(tmp_path):
    generator = np.random.default_rng(0)
    core, matrices = generator.dirichlet([1] * 3, (2, 3)), [generator.dirichlet([1] * k, 3) for k in (2, 3)]
    lw.TensorMarkovChain.from_parameters([0, 1, 2], [3, 1], core, matrices).save(tmp_path / "given.json")
    model = lw.load(tmp_path / "given.json")
    expected = np.einsum("ghy,tg,th->ty", core, matrices[0][Y[:-3]], matrices[1][Y[2:-1]])
    np.testing.assert_allclose(model.predict_proba(Y)[3:], expected)
    assert (model.lags_, model.n_params_) == ([1, 3], 21)
    assert fit("hard", model.simulate(20_000, random_state=0)).lags_ == [1, 3]
    assert "given" in str(model.summary())
    model.plot().savefig(io.BytesIO(), format="png")
    with pytest.raises(lw.LagwiseError, match="no posterior"):
        model.bayes_factor(1)
    with pytest.raises(lw.LagwiseError, match=r"shape \(3, 3, 3\)"):
        lw.TensorMarkovChain.from_parameters([0, 1, 2], [3, 1], core)


def test_a_damaged_file_is_refused_or_still_works(model, tmp_path):
    record, path, refused = model._record(), tmp_path / "model.json", 0
    model.save(path)
    assert path.stat().st_size < 150_000
    for part in ("predictors", "draws"):
        for name, value in record["parameters"][part].items():
            for damaged in (value[:-1], value * 0, value + 1, value[::-1]) if np.size(value) > 1 else ():
                changed = copy.deepcopy(record)
                changed["parameters"][part][name] = damaged
                write_document(path, changed)
                try:
                    loaded = lw.load(path)
                except lw.LagwiseError:
                    refused += 1
                else:
                    np.testing.assert_allclose(loaded.predict_proba(Y[:30]).sum(axis=1), 1)
    assert refused >= 10


def test_the_pewee_sings_by_lags_1_2_and_4():
    y = shared_frame("pewee.csv")["phrase"][:500]
    one, other = (lw.TensorMarkovChain(clustering="hard", random_state=seed).fit(y) for seed in (0, 1))
    assert one.lags_ == other.lags_ == [1, 2, 4]
    assert np.abs(one.inclusion_ - other.inclusion_).max() < 0.1


@both
def test_a_fit_compiles_only_the_kernels_of_its_clustering(clustering, monkeypatch):
    kernels = {
        "hard": [(hard_sweep, "run_hard"), (hard_draws, "_add_posteriors")],
        "soft": [(soft_sweep, "run_soft"), (soft_draws, "_add_probabilities"), (soft, "approximate_sweep")],
    }
    for module, name in kernels["soft" if clustering == "hard" else "hard"]:
        monkeypatch.delattr(module, name)
    assert fit(clustering, iterations=50).lags_ == [1, 4]
