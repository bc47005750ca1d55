import io
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency, false_discovery_control

import lagwise as lw
from simulators.questions import ENDING, LAW, OTHER, panel, with_holes
from tests.support import shared_frame


def two_groups(first, second, n=40, length=30, seed=0):
    rng = np.random.default_rng(seed)
    states = np.vstack([panel(first, n, length, rng), panel(second, n, length, rng)])
    return states, ["x"] * n + ["y"] * n


def test_the_reference_values_of_regulation():
    data = lw.Sequences.from_frame(shared_frame("regulation.csv"), "Action", id="Actor", static=["Achiever"])
    result = lw.compare_groups(data, by="Achiever", n_permutations=199)
    assert (result.statistic, result.df, result.p_value) == (pytest.approx(929.804, abs=1e-3), 69, 1 / 200)
    shares = result.transitions.set_index(["past", "next", "group"])["probability"]["discuss"]["adapt"]
    assert shares.to_dict() == pytest.approx({"High": 0.02396, "Low": 0.12012}, abs=1e-5)


def test_each_past_has_scipys_statistic_and_no_transition_crosses_a_hole():
    states, by = two_groups(LAW, OTHER)
    holed = with_holes(states, 0.2, np.random.default_rng(1)).tolist()
    result = lw.compare_groups(holed, by, order=2)
    windows = [(group, *one[t : t + 3]) for group, one in zip(by, holed, strict=True) for t in range(28)]
    frame = pd.DataFrame([window for window in windows if None not in window])
    for (older, newer), rows in frame.groupby([1, 2]):
        test = chi2_contingency(pd.crosstab(rows[0], rows[3]), correction=False, lambda_="log-likelihood")
        line = result.table.loc[f"{older} > {newer}"]
        assert (line["statistic"], line["df"], line["rows"]) == (pytest.approx(test[0]), test[2], len(rows))
    np.testing.assert_allclose(result.table["q_value"], false_discovery_control(result.table["p_value"]))


def test_only_the_past_that_differs_is_named_though_the_others_are_met_unequally_often():
    changed = np.array([LAW[0], LAW[1], [0.05, 0.05, 0.9]])
    result = lw.compare_groups(*two_groups(LAW, changed, n=100))
    line = result.table[result.table["differs"]]
    assert (line.index.tolist(), line["next"].item(), line["highest"].item()) == (["2"], 2, "y")
    assert line["difference"].item() == pytest.approx(0.4, abs=3 * line["standard_error"].item())
    assert result.summary().findings[0].startswith("The groups move differently")


def test_standard_errors_are_clustered_by_sequence():
    states = panel(LAW, 30, 40, np.random.default_rng(0), spread=1.5)
    line = lw.compare_groups(states, np.arange(30) // 15).transitions.iloc[0]
    visits, stays = (
        (states[:15, :-1] == 0).sum(axis=1),
        ((states[:15, :-1] == 0) & (states[:15, 1:] == 0)).sum(axis=1),
    )
    residuals, n = stays - visits * stays.sum() / visits.sum(), np.count_nonzero(visits)
    assert line["standard_error"] == pytest.approx(
        np.sqrt(n / (n - 1) * residuals @ residuals) / visits.sum()
    )


def test_exact_p_values_are_uniform_over_every_assignment():
    states = panel(LAW, 6, 40, np.random.default_rng(0), spread=1)
    labellings = [np.isin(range(6), chosen) for chosen in itertools.combinations(range(6), 2)]
    results = [lw.compare_groups(states, by) for by in labellings]
    assert all(result.exact for result in results)
    np.testing.assert_allclose(sorted(result.p_value for result in results), np.arange(1, 16) / 15)


def test_few_sequences_cannot_tell():
    result = lw.compare_groups(*two_groups(LAW, OTHER, n=3, length=500))
    assert result.p_value == result.smallest_p_value == pytest.approx(0.1)
    assert "cannot tell" in result.summary().findings[0]
    assert not result.table["differs"].any()


def test_people_who_differ_and_longer_sequences_in_one_group_are_no_group_effect():
    rejected = 0
    for rng in np.random.default_rng(0).spawn(40):
        people = [one if n < 15 else one[:8] for n, one in enumerate(panel(LAW, 60, 60, rng, spread=1))]
        rejected += lw.compare_groups(people, np.arange(60) < 15, n_permutations=99).p_value <= 0.05
    assert rejected <= 6


def test_strata_remove_a_confounder_and_reveal_what_it_masks():
    states, site = two_groups(LAW, OTHER, n=100)
    by = (np.arange(200) % 100 < 80) == (np.arange(200) < 100)
    data = lw.Sequences(states, static={"site": site, "by": by})
    assert lw.compare_groups(data, "by").p_value < 0.01 < lw.compare_groups(data, "by", strata="site").p_value
    rate = 0.3 + 0.3 * (np.arange(200) < 100) - 0.18 * by
    masked = np.random.default_rng(0).random((200, 30)) < rate[:, None]
    assert (
        lw.compare_groups(masked, by, order=0, strata=site).p_value
        < 0.01
        < lw.compare_groups(masked, by, order=0).p_value
    )


@pytest.mark.parametrize(("n", "most"), [(2, 2), (10, 5)])
def test_whole_weights_count_copies_and_sampling_weights_have_no_scale(n, most):
    states, by = two_groups(LAW, LAW, n=n, length=12)
    copies = 1 + np.arange(2 * n) % most
    weighted = lw.compare_groups(lw.Sequences(states, weights=copies), by)
    repeated = lw.compare_groups(np.repeat(states, copies, axis=0), np.repeat(by, copies))
    assert weighted.statistic == pytest.approx(repeated.statistic)
    assert weighted.p_value == pytest.approx(repeated.p_value, abs=0 if weighted.exact else 0.05)
    pd.testing.assert_frame_equal(weighted.transitions, repeated.transitions)
    small, large = (
        lw.Sequences(states, weights=copies * scale, weight_kind="sampling") for scale in (0.01, 500)
    )
    assert lw.compare_groups(small, by).p_value == lw.compare_groups(large, by).p_value


def test_the_contexts_of_a_tree():
    states, by = two_groups(LAW, OTHER)
    tree = lw.ContextTree.from_parameters(dict.fromkeys([(0,), (1,), (2,), (0, 2)], LAW[0]))
    rows = lw.compare_groups(states, by, contexts=tree).table["rows"]
    older, newer = states[:, :-2], states[:, 1:-1]
    assert rows["0 > 2"] == ((older == 0) & (newer == 2)).sum()
    assert rows["(other) > 2"] == ((older != 0) & (newer == 2)).sum()
    assert rows["0"] == (states[:, :-1] == 0).sum()


def test_an_absorbing_state_and_a_missing_group_are_left_out_and_said():
    states, by = two_groups(ENDING, ENDING)
    labels = np.array(["$a$", "<b>", "dead"])
    result = lw.compare_groups(lw.Sequences(labels[states], static={"arm": [None, *by[1:]]}), "arm")
    assert np.isnan(result.table.loc["dead", "p_value"])
    assert result.sizes.to_dict() == {"x": 39, "y": 40}
    assert "Untested: 1 past" in str(result)
    assert "arm is missing: 1 sequence" in str(result)
    result.plot().savefig(io.BytesIO(), format="png")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"by": "arms"}, "Did you mean 'arm'"),
        ({"by": "age"}, "Cut it into a few groups"),
        ({"by": "dose"}, "changes within a sequence"),
        ({"by": ["x"] * 80}, "splits the sequences"),
        ({"by": ["x", "y"]}, "each of the 80"),
        ({"by": "arm", "strata": "arm"}, "only one group"),
        ({"by": "arm", "order": 40}, "Look less far back"),
        ({"by": "arm", "contexts": lw.MarkovChain.from_parameters(LAW)}, "fitted context tree"),
    ],
)
def test_input_that_does_not_suit(keywords, message):
    states, by = two_groups(LAW, LAW)
    static = {"arm": by, "age": np.arange(80.0)}
    data = lw.Sequences(states, {"dose": np.arange(states.size)}, static=static)
    with pytest.raises(lw.LagwiseError, match=message):
        lw.compare_groups(data, **keywords)


def test_one_series_is_sent_to_change_points():
    with pytest.raises(lw.LagwiseError, match="change_points"):
        lw.compare_groups(list("abab"), "x")


def test_a_finding_that_the_seed_decides_is_called_borderline():
    people, by = panel(LAW, 40, 20, np.random.default_rng(0)), [0, 1] * 20
    level = lw.compare_groups(people, by, n_permutations=9999).p_value
    results = [
        lw.compare_groups(people, by, alpha=level, n_permutations=199, random_state=seed) for seed in range(8)
    ]
    assert {result.p_value <= level for result in results} == {True, False}
    unwarned = [result for result in results if "is borderline" not in result.summary().findings[0]]
    assert len(unwarned) <= 1  # a seed in fifty is far enough out, and two that disagree almost never occur
    others = panel(OTHER, 40, 20, np.random.default_rng(1))
    plain = lw.compare_groups([*people, *others], [0] * 40 + [1] * 40)
    assert "orderline" not in str(plain)
