"""Parquet folders as other programs write them, and the keywords of `scan`."""

import numpy as np
import pandas as pd
import pytest

import lagwise as lw

dd = pytest.importorskip("dask.dataframe", reason="needs the 'dask' extra")
fsspec = pytest.importorskip("fsspec", reason="needs the 'dask' extra")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    ids = np.repeat(["p10", "p2", "p9"], [50, 30, 40])
    return pd.DataFrame(
        {"id": ids, "s": rng.choice(["low", "high"], 120), "w": np.repeat([0.5, 3, 1], [50, 30, 40])}
    )


def assert_same(source, frame, **keywords):
    expected = lw.MarkovChain(1).fit(lw.Sequences.from_frame(frame, **keywords))
    found = lw.MarkovChain(1).fit(lw.scan(source, **{"state": None} | keywords))
    assert found.states_ == expected.states_
    assert (found.loglik_, found.n_obs_) == pytest.approx((expected.loglik_, expected.n_obs_))


def test_a_folder_is_what_arrow_sees(frame, tmp_path, monkeypatch):
    (folder := tmp_path / "parts" / "_temporary").mkdir(parents=True)
    frame.to_parquet(folder / "part.0.parquet")
    frame[:70].to_parquet(folder.parent / "part.9.parquet")
    frame[70:].to_parquet(folder.parent / "part.10.pq")
    (folder.parent / "._part.9.parquet").write_bytes(b"junk")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    assert_same("~/parts", frame, state="s", id="id")
    assert lw.read("~/parts", state="s", id="id").to_frame()["s"].tolist() == frame["s"].tolist()
    (folder.parent / "_delta_log").mkdir()
    with pytest.raises(lw.LagwiseError, match="Delta table"):
        lw.scan("~/parts", "s")


def test_folders_that_name_the_id_and_a_url(frame, tmp_path):
    frame.to_parquet(tmp_path, partition_cols=["id"])
    assert_same(tmp_path, frame, state="s", id="id")
    fsspec.filesystem("memory").put(str(tmp_path), "/lagwise-test", recursive=True)
    assert_same("memory://lagwise-test", frame, state="s", id="id")


def test_sampling_weights_have_the_effective_size_of_all_partitions(frame):
    assert_same(dd.from_pandas(frame, 4), frame, state="s", id="id", weight="w")


def test_ordered_categories_and_codes_hold_across_partitions(frame):
    ordered = frame.assign(s=pd.Categorical(frame["s"], ["low", "high"], ordered=True))
    assert_same(dd.from_pandas(ordered, 3), ordered, state="s", id="id")
    coded = pd.DataFrame({"s": [1, 2, -9, 2, 1, 1] * 10})
    assert_same(dd.from_pandas(coded, 3), coded, state="s", missing=[-9])
    with pytest.warns(lw.DataWarning, match=r"missing=\[-9\]") as caught:
        lw.MarkovChain(1).fit(lw.scan(dd.from_pandas(coded, 3), "s"))
    assert len(caught) == 1


def test_integer_categories_may_differ_by_partition(frame):
    parts = [
        frame[:60].assign(k=pd.Categorical([1, 2] * 30)),
        frame[60:].assign(k=pd.Categorical([2, 3] * 30)),
    ]
    source = dd.from_map(lambda at: parts[at], [0, 1], meta=parts[0][:0], enforce_metadata=False)
    assert lw.scan(source, "s", known="k", id="id")._open(1, True).schema.covariates[0].levels == (1, 2, 3)


def test_journeys_in_partitions():
    paths = pd.DataFrame({"p": ["ad > mail", "mail > ad > ad", "paid ad"] * 4, "a": [1, 0, 2] * 4, "b": 3})
    keywords = {"sequence": "p", "ends": {"buy": "a", "quit": "b"}, "forbidden": [("mail", "mail")]}
    assert_same(dd.from_pandas(paths, 5), paths, **keywords)
    parts = lw.scan(dd.from_pandas(paths, 2), None, **keywords)._open(1, False)
    assert (parts.absorbing, parts.forbidden) == (("buy", "quit"), (("mail", "mail"),))
