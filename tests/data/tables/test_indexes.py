"""A pandas index, ordered categories, and the containers of other libraries."""

import enum
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lagwise as lw
from tests.data.helpers import as_parquet, read, timeline, values

pytestmark = pytest.mark.filterwarnings("error::lagwise.LagwiseWarning")
DAYS = pd.date_range("2024-01-01", periods=6)
SERIES = pd.Series(list("abcabb"), DAYS)


@pytest.fixture(scope="module")
def panel():
    states = np.random.default_rng(0).choice(list("ab"), 40)
    return pd.DataFrame(
        {"pid": np.repeat([3, 5, 8, 9], 10), "year": np.tile(range(2001, 2011), 4), "s": states}
    )


def test_a_date_index_orders_the_rows():
    for y in (SERIES[::-1], SERIES[::-1].to_frame("s"), {"s": SERIES[::-1]}, SERIES.to_period()[::-1]):
        data = lw.Sequences(y)
        assert (timeline(data), values(data)) == ([list("abcabb")], list("bbacba"))
        assert np.diff(data._contents.timeline.clock.values).tolist() == [1] * 5
    assert timeline(lw.Sequences(SERIES.set_axis(DAYS.astype(str))[::-1])) == [list("abcabb")]
    assert timeline(lw.Sequences([SERIES[::-1], SERIES[:2]])) == [list("abcabb"), list("ab")]
    assert timeline(lw.Sequences(SERIES.drop(DAYS[2]), gaps="holes")) == [["a", "b", None, "a", "b", "b"]]


def test_an_index_that_cannot_be_used_is_named_and_row_numbers_are_ignored():
    with pytest.warns(lw.DataWarning, match="index is not used.*duplicate"):
        assert timeline(lw.Sequences(pd.concat([SERIES, SERIES]))) == [list("abcabb") * 2]
    assert timeline(lw.Sequences(pd.Series(list("abc"), [7, 2, 4]))) == [list("abc")]


@pytest.mark.parametrize("levels", [["pid", "year"], ["year", "pid"]])
def test_two_levels_are_the_id_and_the_time(panel, levels):
    expected = lw.Sequences.from_frame(panel, "s", id="pid", time="year")
    shuffled = panel.sample(frac=1, random_state=0).set_index(levels)
    for data in (lw.Sequences(shuffled["s"]), lw.Sequences.from_frame(shuffled, "s")):
        assert (timeline(data), data.ids) == (timeline(expected), [3, 5, 8, 9])


@pytest.mark.parametrize("named", [{}, {"id": "pid", "time": "year"}])
def test_a_fitted_model_reads_the_index_as_at_the_fit(panel, named):
    indexed = panel.sample(frac=1, random_state=0).set_index(["pid", "year"])
    data = lw.Sequences.from_frame(indexed, "s", **named)
    model = lw.MarkovChain(1).fit(data)
    for new in (indexed, indexed["s"], indexed.reset_index()):
        np.testing.assert_array_equal(model.predict_proba(new), model.predict_proba(data))
        pd.testing.assert_frame_equal(model.forecast(new), model.forecast(data))
    assert len(model.forecast(indexed)) == 4


def test_covariates_are_matched_by_their_dates_or_a_warning_says_not():
    x = pd.Series(range(6), DAYS, name="x")
    for given in (x[::-1], x[::-1].to_frame(), {"x": x[::-1]}):
        assert values(lw.Sequences(SERIES, given), "x") == list(range(6))
    with pytest.warns(lw.DataWarning, match="matched by position"):
        lw.Sequences(SERIES.reset_index(drop=True), x.reset_index(drop=True).sample(frac=1, random_state=0))


def test_ordered_categories_keep_their_order():
    order, y = ["low", "mid", "high"], ["mid", "high", "low", "mid"]
    ordered = pd.Categorical(y, order, ordered=True)
    level = enum.Enum("Level", order)
    assert lw.Sequences(ordered).states == lw.Sequences([level[one] for one in y]).states == order
    assert lw.Sequences(pl.Series(y, dtype=pl.Enum(order))).states == order
    assert read(as_parquet(pd.DataFrame({"s": ordered}))).states == order
    assert lw.Sequences.from_frame({"a": ordered, "b": ordered}, wide="a:b").states == order
    assert lw.Sequences(pd.cut([1, 50, 7], [0, 5, 10, 100])).states == ["(0, 5]", "(5, 10]", "(10, 100]"]
    assert lw.Sequences(ordered.as_unordered()).states == sorted(order)


def test_long_ids_in_a_decimal_column_stay_apart():
    ids = [Decimal(10**18 + number // 2) for number in range(1000)]
    frame = pd.DataFrame({"id": ids, "s": ["a", "b"] * 500})
    assert read(as_parquet(frame), state="s", id="id").ids == [10**18 + number for number in range(500)]


def test_a_lazy_frame_is_collected_once(panel):
    runs = []
    lazy = pl.LazyFrame(panel.to_dict("list")).map_batches(lambda frame: runs.append(1) or frame)
    model = lw.MarkovChain(1).fit(lw.Sequences.from_frame(lazy, "s", id="pid", time="year"))
    assert len(runs) == 1
    assert model.score(lazy) == model.score(panel)
    assert len(runs) == 2


def test_a_record_batch_and_a_data_array_are_read():
    batch = pa.record_batch({"s": list("abb")})
    assert timeline(lw.Sequences(batch)) == timeline(lw.Sequences.from_frame(batch, "s")) == [list("abb")]
    xarray = pytest.importorskip("xarray")
    assert timeline(lw.Sequences(xarray.DataArray(SERIES[::-1], dims="time"))) == [list("abcabb")]
