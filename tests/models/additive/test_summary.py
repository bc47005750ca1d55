import numpy as np
import pandas as pd

import lagwise as lw
from lagwise.display.figures.curve_record import Curves
from lagwise.models.additive.curves import curves_of
from lagwise.models.additive.summary import effect_sentence
from lagwise.workflow.questions.explain import sentences


def test_the_curve_of_the_year_does_not_show_the_week():
    days = pd.date_range("2001-01-01", periods=1500)
    chances = np.where(days.day_of_week > 4, 0.9, 0.1)
    frame = pd.DataFrame({"day": days, "off": np.random.default_rng(0).random(len(days)) < chances})
    model = lw.AdditiveChain(max_lag=1, period=["year", "week"])
    model.fit(lw.Sequences.from_frame(frame, "off", time="day"))
    year, week = (one.y[:, 1] for one in curves_of(model._model, "season", model.states_))
    np.testing.assert_allclose(year, chances.mean(), atol=0.08)
    np.testing.assert_allclose(week, [0.1] * 5 + [0.9] * 2, atol=0.08)
    assert model.summary().findings[1].startswith("Other things equal")


def test_nothing_is_said_to_follow_an_end():
    model = lw.AdditiveChain(max_lag=1).fit([["a", "b", "a", "end"], ["a", "b", "end"], ["b", "a", "b"]] * 20)
    assert list(model.summary().sections[1].body.index) == ["a", "b"]
    assert curves_of(model._model, "last state", model.states_)[0].ticks == ["a", "b"]


def test_a_look_alike_is_not_also_dismissed():
    table = pd.DataFrame({"found": [True, False, False], "evidence": [9, -1, -1]}, ["x", "near", "far"])
    table = table.assign(gain=1.0, standard_error=0.1)
    assert sentences.doubts(table, [("x", ["near"])], [])[1] == "Given those, no clear gain comes from far."


def test_a_state_that_is_used_up_is_no_lasting_difference():
    rising = Curves("individual", "", "", [0.1, 0.8], np.array([[0.2, np.nan], [0.6, np.nan]]))
    assert "lasting differences" in sentences.opening(["individual"], [], [], [rising])
    assert "happened so far" in sentences.opening(["individual"], [], [], [rising._replace(y=rising.y[::-1])])


def test_the_matrix_keeps_an_end_and_a_fit_tells_of_unmarked_stops():
    journeys = [["a", "b", "a", "end"], ["a", "b", "end"], ["b", "a", "b"]] * 20
    assert lw.AdditiveChain(max_lag=1).fit(journeys).transition_matrix().loc["end", "end"] == 1
    stopping = [["a", "a", "b", "a", "c"], ["b", "a", "c"], ["a", "c", "b", "b", "c"]] * 20
    assert any("often stop after 'c'" in note for note in lw.MarkovChain(1).fit(stopping).summary().notes)


def test_the_matrix_gives_the_counted_shares_where_rows_are_all_but_certain():
    rng = np.random.default_rng(3)
    x = rng.normal(size=6000)
    y = np.append(0, x[:-1] + 0.1 * rng.normal(size=5999) > 0)
    matrix = lw.AdditiveChain(max_lag=1).fit(y, covariates={"x": x}).transition_matrix()
    np.testing.assert_allclose(matrix, pd.crosstab(y[:-1], y[1:], normalize="index"), atol=0.006)


def test_among_sticky_states_a_covariate_is_told_by_the_move_that_it_changes():
    rng = np.random.default_rng(0)
    good = rng.integers(2, size=400)
    careers = [
        ["school"] * rng.geometric(0.1) + ["college" if rng.random() < share else "work"] * 5 + ["idle"]
        for share in 0.05 + 0.5 * good
    ]
    model = lw.AdditiveChain(max_lag=1).fit(
        lw.Sequences(careers, static={"good": np.array(["no", "yes"])[good]})
    )
    (curves,) = curves_of(model._model, "good", model.states_)
    assert [model.states_[state] for state in curves.move] == ["school", "college"]
    np.testing.assert_allclose(curves.y[:, curves.move[1]], [0.005, 0.055], atol=0.012)
    sentence = effect_sentence(model._model, "good", curves, model.states_, "state")
    assert "a move from 'school' to 'college' in one step is 0." in sentence
