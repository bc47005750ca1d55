"""How the rules and the first states are learnt, and what they do to the figures of a fit."""

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from simulators.journeys import ILLNESS, patients
from tests.contract.samples import chain

RECORDS = patients(400)
BANNED = [("well", "dead")]


@pytest.mark.parametrize(
    ("data", "keywords", "expected"),
    [
        (list("abaabc"), {}, []),
        ([list("abab")] * 20 + [list("abc")], {}, []),
        ([list("abab")] * 20 + [list("abc")] * 2, {}, []),
        ([list("abab")] * 20 + [list("abc")] * 3, {}, ["c"]),
        ([list("abac"), list("bac")], {}, ["c"]),
        ([list("abac"), list("abab")], {"weights": [5, 5]}, ["c"]),
        ([list("abac"), list("abab")], {"weights": [5, 5], "weight_kind": "sampling"}, []),
        ([list("abac")] * 5 + [["a", "c", None, "a"]], {}, []),
        ([list("aaa"), list("bbb")] * 5, {}, []),
        ([list("abac")] * 5, {"absorbing": []}, []),
        ([list("abac"), list("abad")] * 5, {"absorbing": ["d"]}, ["d"]),
        (list("abaabc"), {"absorbing": "c"}, ["c"]),
    ],
)
def test_which_states_are_absorbing(data, keywords, expected):
    assert lw.MarkovChain(1).fit(lw.Sequences(data, **keywords)).absorbing_ == expected


def test_records_that_stop_at_death_give_the_right_survival():
    matrix = np.vstack([ILLNESS, np.eye(4)[2:]])
    forecast = lw.ContextTree().fit(RECORDS).forecast(["well"], 24)
    assert forecast["dead"].iloc[-1] == pytest.approx(np.linalg.matrix_power(matrix, 24)[0, 3], abs=0.05)


def test_a_broken_rule_is_named_by_the_users_row():
    frame = pd.DataFrame({"id": list("qpqpq"), "t": [3, 1, 1, 2, 2], "y": ["a", "a", "a", "b", "end"]})
    with pytest.raises(lw.LagwiseError, match=r"'end' to 'a' in row 1 \(step 3 of id 'q'\).*absorbing="):
        lw.MarkovChain(1).fit(lw.Sequences.from_frame(frame, "y", id="id", time="t", absorbing=["end"]))
    with pytest.raises(lw.LagwiseError, match="'end' to 'a' in row 4"):
        lw.MarkovChain(1).fit(lw.Sequences(["a", "end", None, "a"], absorbing=["end"]))
    with pytest.raises(lw.LagwiseError, match="'a' to 'a' in row 4"):
        lw.MarkovChain(1).fit(lw.Sequences(list("abaa"), forbidden=[("a", "a")]))
    assert lw.MarkovChain(1).fit(lw.Sequences(["a", None, "b", "a", "a"], forbidden=[("a", "b")])).n_obs_


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"absorbing": ["ded"]}, "'ded'.*Did you mean 'dead'"),
        ({"forbidden": [("well", "gone")]}, "'gone'"),
        ({"absorbing": ["dead"], "forbidden": [("dead", "dead")]}, "dead"),
        ({"forbidden": [("dead", state) for state in ("well", "ill", "cured", "dead")]}, "no state follow"),
    ],
)
def test_rules_that_make_no_sense_are_refused(keywords, message):
    with pytest.raises(lw.LagwiseError, match=message):
        lw.MarkovChain(1).fit(lw.Sequences(RECORDS, **keywords))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lw.MarkovChain(1, initial="condition"), 2 + 3),
        (lw.MarkovChain(2, initial="condition"), 2 * (2 + 3)),
        (lw.MTD(1, initial="condition"), 2 + 3),
        (lw.ContextTree(max_depth=1, initial="condition"), 2 + 3),
    ],
    ids=repr,
)
def test_the_rules_fix_parameters_and_leave_a_table_its_likelihood(model, expected):
    ruled = model.fit(lw.Sequences(RECORDS, forbidden=BANNED))
    n_params, loglik = ruled.n_params_, ruled.loglik_
    assert n_params == expected
    assert loglik == pytest.approx(model.fit(lw.Sequences(RECORDS, absorbing=[])).loglik_)


def test_a_forbidden_transition_raises_the_likelihood_of_a_model_that_allowed_it():
    y = np.cumsum(np.random.default_rng(0).integers(1, 3, 2000)) % 3
    model = lw.MarkovChain(0).fit(lw.Sequences(y, forbidden=[(state, state) for state in range(3)]))
    assert model.loglik_ == pytest.approx(-2000 * np.log(2), rel=0.002)


def test_each_series_has_its_own_rules():
    rng = np.random.default_rng(0)
    health = [state for end in rng.integers(2, 9, 40) for state in ["well"] * end + ["dead"] * (10 - end)]
    frame = {"id": np.arange(400) // 10, "health": health, "weather": chain(400)}
    data = lw.Sequences.from_frame(frame, ["health", "weather"], id="id")
    model = lw.MultivariateMarkovChain(1).fit(data)
    assert model.absorbing_ == {"health": ["dead"], "weather": []}
    forecast = model.forecast({"health": ["dead"], "weather": ["a"]}, 3)
    np.testing.assert_allclose(forecast["health"]["dead"], 1)
    assert forecast["weather"].to_numpy().min() > 0.03
    assert lw.outcomes(model)["probability"].to_dict() == pytest.approx({"dead": 1})


def test_first_rows_like_any_other_lean_on_the_overall_shares():
    rng = np.random.default_rng(0)
    panel = rng.integers(8, size=(12, 300))
    first = lw.MarkovChain(1).fit(panel).predict_proba([0])[0]
    assert np.abs(np.bincount(panel[:, 0], minlength=8) / 12 - 1 / 8).max() > 0.12
    assert np.abs(first - 1 / 8).max() < 0.05


def test_a_family_that_knows_starts_keeps_its_own():
    class Knowing(lw.MarkovChain):
        _predicts_first_rows = True

    panel = [["start", *chain(30, seed)] for seed in range(20)]
    model = Knowing(1, initial="condition").fit(panel)
    assert (
        model.predict_proba(["start"])[0, 3]
        < 0.1
        < lw.MarkovChain(1).fit(panel).predict_proba(["start"])[0, 3]
    )
    assert model.score(["start"]) < np.log(0.1)


def test_the_note_counts_the_holes_of_every_series():
    one, other = chain(200, 1), chain(200, 2)
    one[10:20], other[15:22] = [None] * 10, [None] * 7
    model = lw.MultivariateMarkovChain(1).fit({"one": one, "other": other})
    assert any(
        note.startswith("Holes (steps with no state): 17, over all 2") for note in model.summary().notes
    )


def test_a_refit_forgets_the_rules_and_starts_of_the_last_fit():
    series = chain(100)
    model = lw.MarkovChain(1).fit([list("abc")] * 50).fit(series)
    np.testing.assert_array_equal(
        model.predict_proba(series), lw.MarkovChain(1).fit(series).predict_proba(series)
    )
