"""Coefficients, their errors, and the sentences that follow from them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import lagwise as lw
from lagwise.numerics.logit import fit_multinomial_logit
from simulators import covariate_trees as designs
from tests.support import shared_frame

Tree = lw.CovariateContextTree
METHODS = pytest.mark.parametrize(
    "arguments", [{}, {"selection": "block"}, {"method": "bic"}, {"method": "lrt"}], ids=str
)


def test_shared_terms_and_clustered_errors_equal_statsmodels():
    rng = np.random.default_rng(0)
    static, log_odds = 10 + 3 * rng.normal(size=150), np.zeros((30, 150, 2))
    log_odds[:, :, 1] = rng.normal(size=150) + (static - 10) / 4
    y = designs.sticky_chain(log_odds, rng).T
    found = Tree(max_depth=1).fit(lw.Sequences(y, static={"x": static}))
    design = np.column_stack([np.eye(2)[y[:, :-1].ravel()], static.repeat(29)])
    logit, groups = sm.Logit(y[:, 1:].ravel(), design), np.arange(150).repeat(29)
    plain, clustered = logit.fit(disp=0), logit.fit(disp=0, cov_type="cluster", cov_kwds={"groups": groups})
    order = [0, 2, 1, 2]
    robust, model = (found.coefficients(errors=kind).dropna(subset="context") for kind in (None, "model"))
    assert robust["shared"].tolist() == [False, True] * 2
    np.testing.assert_allclose(robust["estimate"], plain.params[order], rtol=1e-5)
    np.testing.assert_allclose(model["std_error"], plain.bse[order], rtol=1e-4)
    np.testing.assert_allclose(robust["std_error"], clustered.bse[order], rtol=5e-3)
    assert (robust["std_error"] > 1.5 * model["std_error"]).all()


def test_counted_copies_have_the_errors_of_repeated_sequences():
    rng = np.random.default_rng(0)
    y = designs.sticky_chain(np.zeros((20, 40, 2)) + rng.normal(size=(40, 2)), rng).T
    counts = rng.integers(1, 4, 40)
    weighted, repeated = (
        Tree(max_depth=1).fit(data).coefficients().select_dtypes(float)
        for data in (lw.Sequences(y, weights=counts), lw.Sequences(y.repeat(counts, axis=0)))
    )
    np.testing.assert_allclose(weighted, repeated, rtol=1e-5)


@METHODS
def test_slopes_go_against_a_state_that_occurs(arguments):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=3000), np.zeros(3000, dtype=int)
    for t in range(1, 3000):
        y[t] = 1 + (rng.random() < special.expit(2 * x[t - 1] - 1)) if y[t - 1] == 1 else rng.integers(3)
    states = ["well", "mild", "severe"]
    found = Tree(max_depth=1, **arguments).fit(lw.Sequences(np.array(states)[y], {"x": x}, states=states))
    after = np.flatnonzero(y[:-1] == 1)
    expected = sm.Logit(y[after + 1] == 2, sm.add_constant(x[after])).fit(disp=0)
    for against, state, sign in ((None, "severe", 1), ("severe", "mild", -1)):
        table = found.coefficients(against=against, errors="model")
        table = table[[context == ("mild",) for context in table["context"]]]
        assert set(zip(table["state"], table["against"], table["separated"], strict=True)) == {
            (state, against or "mild", False)
        }
        np.testing.assert_allclose(table["estimate"], sign * expected.params, rtol=1e-5)
        np.testing.assert_allclose(table["std_error"], expected.bse, rtol=1e-4)
    with pytest.raises(lw.LagwiseError, match="against must be one of"):
        found.coefficients(against="dead")


@pytest.mark.parametrize("arguments", [{"selection": "block"}, {"method": "bic"}, {"method": "lrt"}], ids=str)
def test_a_method_that_misses_a_covariate_says_so(arguments):
    rng = np.random.default_rng(0)
    missed = " ".join(Tree(max_depth=3, **arguments).fit(designs.u_shape(rng)).summary().findings)
    assert "No covariate was found" not in missed
    assert "leaves out" in missed
    idle = Tree(max_depth=3, **arguments).fit(designs.only_noise(rng, count=3)).summary().findings
    assert idle[-1].startswith("No covariate was found to matter")


def test_what_could_not_be_tested_is_called_untested():
    findings = Tree(max_depth=0).fit(designs.no_memory(np.random.default_rng(0))).summary().findings
    assert findings[-1] == "Not in the model, and not tested: x, z0 and z1."


def test_the_first_finding_gives_probabilities_that_the_data_show():
    rng = np.random.default_rng(0)
    promotion = rng.random(4000) < 0.03
    y = np.where(rng.random(4000) < np.where(promotion, 0.8, 0.1), "buy", "pass")
    found = Tree(max_depth=0).fit(lw.Sequences(y, known={"promotion": promotion.astype(float)}))
    shares = pd.Series(y == "buy").groupby(promotion).mean()
    assert found.summary().findings[0] == (
        f"The state buy is likelier when promotion is higher: {shares[False]:.0%} at 0, {shares[True]:.0%} at 1."
    )


def test_a_covariate_that_is_nearly_always_zero_is_described_from_zero():
    rng = np.random.default_rng(0)
    snow = np.where(rng.random(3000) < 0.03, rng.uniform(2, 4, 3000), 0)
    finding = Tree().fit(designs.pushed(snow, rng), covariates={"snow": snow}).summary().findings[0]
    assert "% at 0, " in finding


def test_a_term_that_its_errors_do_not_support_is_not_said_to_matter():
    data = designs.only_noise(np.random.default_rng(0), count=1)
    findings = " ".join(Tree(contexts={(0,): 1, (1,): 1}).fit(data).summary().findings)
    assert "do not rule out chance" in findings
    assert "matters" not in findings


def test_the_lags_that_a_fit_reports_can_be_given_back():
    data = designs.third_lag(np.random.default_rng(0))
    lags = Tree().fit(data).covariate_lags_
    assert Tree(contexts=lags).fit(data).covariate_lags_ == lags == {(0,): 3, (1,): 3, (2,): 3}


@pytest.mark.parametrize("against", [0, 1])
def test_only_the_separated_coefficients_are_marked_and_the_others_are_their_limits(against):
    rng = np.random.default_rng(0)
    flag, x = rng.random(900) < 0.3, 5 + rng.normal(size=900)
    y = np.where(
        flag, rng.integers(2, size=900), rng.integers(3, size=900)
    )  # state 2 never comes with the flag
    data = lw.Sequences.from_frame(
        pd.DataFrame({"y": y, "flag": 1.0 * flag, "x": x}), "y", known=["flag", "x"]
    )
    model = lw.CovariateContextTree(contexts={(): 1}, errors="model", initial="use").fit(data)
    table = model.coefficients(against=against)
    assert table.loc[table["separated"], ["state", "term"]].to_numpy().tolist() == [[2, "flag"]]
    assert table["estimate"].abs().max() < 10
    design, allowed = np.column_stack([np.ones(900), flag, x]), ~flag[:, None] | (np.arange(3) < 2)
    limit = fit_multinomial_logit(design, y, 3, allowed=allowed, reference=against)
    expected = np.column_stack(
        [limit.coefficients[limit.free].ravel(), np.linalg.pinv(limit.information).diagonal() ** 0.5]
    )
    finite = ~table["separated"].to_numpy()
    np.testing.assert_allclose(table[["estimate", "std_error"]][finite], expected[finite], atol=1e-4)


def test_on_mvad_only_the_terms_with_an_empty_cell_are_marked_as_separated():
    frame, covariates = shared_frame("mvad.csv"), ["male", "Grammar", "funemp", "gcse5eq", "fmpr"]
    data = lw.Sequences.from_frame(frame, wide="Jul.93:Jun.99", static=covariates)
    states = frame.loc[:, "Jul.93":"Jun.99"].to_numpy()
    table = Tree(contexts={(state,): 1 for state in np.unique(states)}).fit(data).coefficients()

    def lacks_a_level(origin, target, covariate):
        movers = ((states[:, :-1] == origin) & (states[:, 1:] == target)).any(axis=1)
        return frame.loc[movers, covariate].nunique() < 2

    slopes = table[table["term"] != "(intercept)"]
    expected = [
        any(lacks_a_level(row.context[0], one, row.term.split("=")[0]) for one in (row.state, row.against))
        for row in slopes.itertuples()
    ]
    assert any(expected)
    assert slopes["separated"].tolist() == expected


@pytest.mark.parametrize("arguments", [{}, {"method": "bic"}], ids=str)
def test_a_near_twin_is_named_as_such(arguments):
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    y = 1 * (np.roll(x, 1) + rng.logistic(size=1500) > 0)
    for noise, alike in ((0.04, True), (1.0, False)):
        covariates = {"x": x, "twin": x + noise * rng.normal(size=1500)}
        text = str(lw.CovariateContextTree(**arguments).fit(y, covariates=covariates).summary())
        assert ("cannot tell" in text) == alike
