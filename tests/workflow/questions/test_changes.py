import io
import itertools
import math
import re
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.workflow.questions.changes.evidence import SegmentEvidence
from lagwise.workflow.questions.one_series import one_series
from simulators.questions import LAW, OTHER, series, with_holes
from simulators.stations import station_frame, station_sequences
from tests.support import shared_path


def slow_evidence(y, rows, depth, n_states, lag=1):
    """The definition: a leaf's Dirichlet evidence, mixed with the product over its children."""
    counts, children = Counter(y[t] for t in rows), defaultdict(list)
    leaf = math.lgamma(n_states / 2) - math.lgamma(len(rows) + n_states / 2)
    leaf += sum(math.lgamma(count + 0.5) - math.lgamma(0.5) for count in counts.values())
    if lag > depth:
        return leaf
    for t in rows:
        children[y[t - lag] if t >= lag else None].append(t)
    split = 2.0 ** (1 - n_states)
    below = sum(slow_evidence(y, part, depth, n_states, lag + 1) for part in children.values())
    return np.logaddexp(math.log(1 - split) + leaf, math.log(split) + below)


@pytest.mark.parametrize("y", ["aaaaaaabcbcb", "ababa-bbbbbb", "abbabaabab"])
def test_the_posterior_equals_enumeration(y):
    y = [None if state == "-" else state for state in y]
    rows = [t for t, state in enumerate(y) if state]
    weights = {}
    for count in range(len(rows)):
        cuts = list(itertools.combinations(range(1, len(rows)), count))
        parts = [np.split(rows, cut) if cut else [rows] for cut in cuts]
        priors = np.array([math.prod(map(len, one)) for one in parts], dtype=float)
        for one, prior in zip(parts, 0.25**count * priors / priors.sum(), strict=True):
            logs = [slow_evidence(y, part, 2, len(set(y) - {None})) for part in one]
            weights[tuple(part[0] for part in one[1:])] = prior * math.exp(sum(logs))
    total = sum(weights.values())
    counts = np.bincount([len(points) for points in weights], list(weights.values())) / total
    result = lw.change_points(y, max_depth=2)
    np.testing.assert_allclose(result.posterior, counts, rtol=1e-9)
    places = [sum(weight for points, weight in weights.items() if t in points) / total for t in range(len(y))]
    np.testing.assert_allclose(result.probabilities, places, rtol=1e-9)
    assert tuple(result.points) == max(
        (one for one in weights if len(one) == counts.argmax()), key=weights.get
    )


def test_evidence_survives_odds_that_pass_every_float_and_come_back():
    y = [0, 1] * 2000 + [0] * 2000 + [1] * 2000
    evidence = SegmentEvidence(one_series(y, "").coded, np.arange(1, 8000), 1)
    for stop in (4000, 7999):
        assert evidence.onwards(0, 7999)[stop] == pytest.approx(slow_evidence(y, range(1, stop + 1), 1, 2))
    assert evidence.backwards(0, 7999)[0] == pytest.approx(evidence.onwards(0, 7999)[-1])


def test_the_three_changes_are_found():
    result = lw.change_points(lw.read(shared_path("three_changes.csv")), max_depth=5, n_jobs=1)
    np.testing.assert_allclose(result.points, [2500, 3500, 4000], atol=50)
    assert result.posterior[3] > 0.95


def test_the_best_single_change_of_sv40():
    result = lw.change_points(lw.read(shared_path("sv40.fasta")), max_changes=1, n_jobs=1)
    assert result.points == [2826]
    assert result.table["log_evidence"].item() == pytest.approx(37.5, abs=0.05)
    assert "Raise max_changes" in str(result.notes)


def test_a_coarse_grid_refines_to_the_exact_answer():
    y = series([LAW, OTHER, LAW], 130, np.random.default_rng(0))
    exact, coarse = (lw.change_points(y, max_depth=3, grid=grid, n_jobs=1) for grid in (None, 20))
    assert (exact.exact, coarse.exact, len(exact.points)) == (True, False, 2)
    assert coarse.points == exact.points
    np.testing.assert_allclose(coarse.posterior[:4], exact.posterior[:4], atol=0.05)
    np.testing.assert_allclose(coarse.table[["low", "high"]], exact.table[["low", "high"]], atol=3)


def test_an_unchanging_series_has_no_change_though_holes_begin_halfway():
    rng = np.random.default_rng(0)
    y = series([LAW], 2000, rng)
    result = lw.change_points([*y[:1000], *with_holes(y[1000:], 0.3, rng)], grid=40, n_jobs=1)
    assert (result.points, len(result.table)) == ([], 0)
    assert result.summary().findings[0].startswith("No change was found")
    result.plot().savefig(io.BytesIO(), format="png")


def test_changes_have_the_users_rows_and_dates_and_a_model_each():
    y = series([LAW, OTHER, LAW], 600, np.random.default_rng(1))
    frame = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=1800), "y": y}).drop(range(100, 150))
    with pytest.warns(lw.DataWarning):
        result = lw.change_points(lw.Sequences.from_frame(frame, "y", time="day"), grid=40, n_jobs=1)
    np.testing.assert_allclose(result.points, [550, 1150], atol=15)
    assert result.table["time"].tolist() == frame["day"].iloc[result.points].tolist()
    assert result.segments["regime"].tolist() == [0, 1, 0]
    np.testing.assert_allclose(result.models[1].predict_proba([0, 1, 2, 0])[1:], OTHER, atol=0.1)
    findings = result.summary().findings
    assert str(result.table["time"][0].date()) in findings[0]
    assert "comes back" in findings[2]
    result.plot().savefig(io.BytesIO(), format="png")


def test_reaching_a_declared_absorbing_state_is_no_change():
    y = [*np.random.default_rng(0).integers(2, size=200), *[2] * 200]
    assert lw.change_points(y, max_depth=0).points == [200]
    assert lw.change_points(lw.Sequences(y, absorbing=[2]), max_depth=0).points == []


def test_degenerate_and_unsuitable_input():
    assert lw.change_points(["a"] * 30).points == lw.change_points(["a", "b"]).points == []
    for data, message in (
        ([list("ab"), list("ba")], "ChainMixture"),
        (["a"], "two rows"),
        ({"t": [1, 2], "y": ["a", "b"]}, "from_frame"),
    ):
        with pytest.raises(lw.LagwiseError, match=message):
            lw.change_points(data)


def test_a_change_that_long_contexts_hide_is_mentioned():
    weeks = np.tile([1, 1, 1, 1, 1, 0, 0], 120) * np.repeat([1, 2] * 2, 210)
    found = lw.change_points(weeks, max_depth=8, grid=40, n_jobs=1)
    assert found.points == []
    row = re.search(r"seems to change at row (\d+)", found.summary().findings[1])[1]
    assert abs(int(row) - 210) <= 3


def test_a_yearly_sine_is_a_season_and_no_change():
    frame = station_frame(np.random.default_rng(0), seasons=[1.5], days=1461)
    assert lw.change_points(
        frame["rain"], max_depth=2, grid=40, n_jobs=1
    ).points  # undated, it passes for changes
    result = lw.change_points(station_sequences(frame, ()), max_depth=2, grid=40, n_jobs=1)
    assert (result.points, result.seasons) == ([], ("year",))
    assert result.summary().findings[0].startswith("The dynamics follow the season (year).")


@pytest.mark.parametrize("amplitude", [0, 1.5])
def test_a_real_change_is_found_with_or_without_a_season(amplitude):
    frame = station_frame(np.random.default_rng(0), seasons=[amplitude] * 2, levels=[-0.7, 0.7], days=1461)
    frame = frame.assign(id=0, date=pd.date_range("2001-01-01", periods=len(frame)))
    result = lw.change_points(station_sequences(frame, ()), max_depth=2, grid=40, n_jobs=1)
    assert result.points == [pytest.approx(1461, abs=60)]
    assert result.seasons == (("year",) if amplitude else ())
