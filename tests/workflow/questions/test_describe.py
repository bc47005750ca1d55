"""`describe` against direct counts in pandas, and its survival curves against statsmodels."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import lagwise as lw
from lagwise.cli import main
from tests.support import case_path, shared_frame


def assert_matches(table, keys, column, expected):
    """`expected` is indexed by `keys`. Rows that it lacks must be 0."""
    found = table.set_index(keys)[column]
    assert expected.index.isin(found.index).all()
    np.testing.assert_allclose(found, expected.reindex(found.index, fill_value=0))


def assert_direct_counts(found, long):
    """`long` has the columns id, group, time, state and w, in order of id and time."""
    long = long.assign(last=long.groupby("id")["state"].shift(), next=long.groupby("id")["state"].shift(-1))
    long["spell"] = (long["state"] != long["last"]).cumsum()
    seen, sizes = long.dropna(subset="state"), long.drop_duplicates("id").groupby("group")["w"].sum()

    counts = seen.groupby(["group", "time", "state"])["w"].sum()
    assert_matches(found.shares, ["group", "time", "state"], "count", counts)
    assert_matches(
        found.shares,
        ["group", "time", "state"],
        "share",
        counts / counts.groupby(level=[0, 1]).transform("sum"),
    )

    keys = ["group", "state"]
    steps, ever = (one.groupby(keys)["w"].sum() for one in (seen, seen.drop_duplicates(["id", "state"])))
    assert_matches(found.time_in_state, keys, "share", steps / steps.groupby(level=0).transform("sum"))
    assert_matches(found.time_in_state, keys, "mean_steps", steps / sizes)
    assert_matches(found.time_in_state, keys, "ever", ever / sizes)

    moves = seen.groupby(["group", "last", "state"])["w"].sum()
    assert len(found.transitions) == len(moves)
    assert_matches(found.transitions, ["group", "from", "to"], "count", moves)
    assert_matches(
        found.transitions,
        ["group", "from", "to"],
        "probability",
        moves / moves.groupby(level=[0, 1]).transform("sum"),
    )

    spells = seen.assign(length=seen.groupby("spell")["w"].transform("size")).drop_duplicates(
        "spell", keep="last"
    )
    count = spells.groupby(keys)["w"].sum()
    assert_matches(found.spells, keys, "count", count)
    assert_matches(found.spells, keys, "unfinished", spells[spells["next"].isna()].groupby(keys)["w"].sum())
    assert_matches(found.spells, keys, "mean_length", steps / count)
    assert_matches(found.spells, keys, "longest", spells.groupby(keys)["length"].max())

    whole = (
        long.fillna({"state": "?"})
        .groupby("id")
        .agg(group=("group", "first"), w=("w", "first"), text=("state", " ".join))
    )
    for group, own in whole.groupby("group"):
        expected = own.groupby("text")["w"].sum().nlargest(10)
        listed = found.frequent[found.frequent["group"] == group]
        np.testing.assert_allclose(listed["share"], expected / sizes[group])
        parts = [spell.split("/") for spell in listed["sequence"].iloc[0].split("-")]
        text = " ".join(state for state, length in parts for _ in range(int(length)))
        assert own.loc[own["text"] == text, "w"].sum() == pytest.approx(expected.iloc[0])


@pytest.mark.parametrize("weight", [None, "weight"])
@pytest.mark.parametrize("by", [None, "gcse5eq"])
def test_mvad_equals_direct_counts(weight, by):
    frame = shared_frame("mvad.csv")
    data = lw.Sequences.from_frame(frame, wide="Jul.93:Jun.99", id="id", static=["gcse5eq"], weight=weight)
    frame = frame.assign(group=frame[by] if by else "all", w=frame[weight] if weight else 1.0)
    long = frame.melt(["id", "group", "w"], frame.loc[:, "Jul.93":"Jun.99"].columns, "time", "state")
    assert_direct_counts(lw.describe(data, by), long.sort_values("id", kind="stable", ignore_index=True))


def ragged_panel(n_states=3, n=150):
    """Dated, weighted sequences of unlike lengths, with holes."""
    rng, frames = np.random.default_rng(0), []
    for number in range(n):
        length = rng.integers(4, 13)
        states = np.array(
            [f"s{code}" for code in rng.integers(n_states, size=length).repeat(2)[:length]], object
        )
        states[1:-1][rng.random(length - 2) < 0.1] = None
        times = pd.date_range("2020-01-01", periods=14, freq="MS")[rng.integers(3) :][:length]
        frames.append(
            pd.DataFrame(
                {
                    "id": number,
                    "group": "xy"[number % 2],
                    "time": times,
                    "state": states,
                    "w": rng.uniform(0.2, 3),
                }
            )
        )
    return pd.concat(frames, ignore_index=True)


def read(long):
    return lw.Sequences.from_frame(long, "state", id="id", time="time", static=["group"], weight="w")


def test_a_ragged_dated_panel_with_holes_equals_direct_counts():
    long = ragged_panel()
    assert_direct_counts(lw.describe(read(long.sample(frac=1, random_state=0)), "group"), long)


def test_each_animal_gets_its_own_table():
    frame = pd.read_csv(case_path("three_animals.csv"))
    found = lw.describe(lw.read(case_path("three_animals.csv"), "state", id="mouse"), by="sequence")
    long = frame.assign(
        id=frame["mouse"], group=frame["mouse"], time=frame.groupby("mouse").cumcount(), w=1.0
    )
    assert_direct_counts(found, long)


def test_the_median_allows_for_unfinished_spells():
    rng = np.random.default_rng(0)
    true, limit, weights = rng.geometric(0.05, 4000), rng.integers(2, 30, 4000), rng.uniform(0.5, 2, 4000)
    sequences = [(["a"] * length + ["b"])[:most] for length, most in zip(true, limit, strict=True)]
    found = lw.describe(lw.Sequences(sequences, weights=weights))
    row = found.spells.set_index("state").loc["a"]
    assert abs(row["median_length"] - 14) <= 1 < 14 - row["mean_length"]
    assert np.isnan(found.spells.set_index("state").loc["b", "median_length"])
    # A spell that was cut off at n was last known to go on at n - 1.
    expected = SurvfuncRight(np.minimum(true, limit - 0.5), true < limit, freq_weights=weights)
    lengths, shares = found.plot("spells").axes[0].lines[0].get_data()
    np.testing.assert_allclose(shares[np.searchsorted(lengths, expected.surv_times)], expected.surv_prob)


def test_an_event_log_is_lined_up_by_step_and_gives_the_time_spent():
    log = pd.DataFrame({"id": [1, 1, 1, 2, 2], "at": [0.0, 1.5, 7.0, 100.0, 102.25], "state": list("abcac")})
    found = lw.describe(lw.Sequences.from_frame(log, "state", id="id", time="at", gaps="consecutive"))
    assert found.time_in_state["mean_time"].tolist() == [(1.5 + 2.25) / 2, 5.5 / 2, 0]
    assert found.shares["time"].unique().tolist() == [0, 1, 2]
    assert "uneven" in found.summary().notes[-1]


def test_a_long_series_is_merged_into_intervals_and_loses_no_row():
    y = np.random.default_rng(0).integers(3, size=12_345)
    found = lw.describe(y)
    assert 500 < found.shares["time"].nunique() <= 1000
    assert found.shares.groupby("state")["count"].sum().tolist() == np.bincount(y).tolist()
    assert found.frequent["sequence"][0].endswith("more)")


def test_sequences_without_a_group_are_left_out():
    found = lw.describe([list("aab"), list("bb"), list("ab")], by=["x", None, "y"])
    assert found.time_in_state["count"].tolist() == [2, 1, 1, 1]
    assert "1 sequence" in found.summary().notes[-1]
    with pytest.raises(lw.LagwiseError, match="not a covariate"):
        lw.describe(list("aab"), by="team")
    with pytest.raises(lw.LagwiseError, match="kind"):
        found.plot("pie")


@pytest.mark.parametrize("kind", ["shares", "index", "spells", "transitions"])
def test_plots_have_a_panel_for_each_group_and_whole_labels(kind):
    label = "looking after home or family, for $5 or $6"
    figure = lw.describe(
        read(ragged_panel(30, 40).replace({"state": {f"s{n}": label for n in range(5)}})), "group"
    ).plot(kind)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert [axes.get_title("left") for axes in figure.axes] == [
        f"group = {one} (20 sequences)" for one in "xy"
    ]
    texts = figure.legends[0].get_texts() if figure.legends else figure.axes[0].texts
    assert any(label in text.get_text().replace("\n", " ").replace("\\", "") for text in texts)
    for data in (["a"], [["a"], ["b"]]):
        assert len(lw.describe(data, "sequence").plot(kind).axes) == len(data)


def test_the_index_plot_gives_a_sequence_room_by_its_weight():
    image = (
        lw.describe(lw.Sequences([list("aa"), list("ba")], weights=[3, 1]))
        .plot("index")
        .axes[0]
        .images[0]
        .get_array()
    )
    assert (image[:, 0] == image[0, 0]).all(axis=1).mean() == 0.75


def test_only_the_largest_groups_are_drawn():
    figure = lw.describe([list("ab" * n) for n in range(1, 16)], "sequence").plot("index")
    assert [axes.get_title("left") for axes in figure.axes] == [f"sequence = {n}" for n in range(3, 15)]


def test_the_command_prints_every_table(tmp_path, capsys):
    long = ragged_panel(n=20)
    long.to_csv(tmp_path / "panel.csv", index=False)
    options = (
        f"--state state --id id --time time --weight w --by group --json --kind index --plot {tmp_path}/p.png"
    )
    with pytest.raises(SystemExit, match="0"):
        main(["describe", str(tmp_path / "panel.csv"), *options.split()])
    printed, expected = json.loads(capsys.readouterr().out), lw.describe(read(long), "group")
    for name in ("shares", "time_in_state", "spells", "frequent", "transitions"):
        np.testing.assert_allclose(pd.DataFrame(printed[name])["count"], getattr(expected, name)["count"])
    assert (tmp_path / "p.png").stat().st_size > 1000
