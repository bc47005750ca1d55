"""Partitioned data and a cluster give the results of one process with everything in memory."""

import os
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.cli import main
from tests.contract.samples import chain, driven

distributed = pytest.importorskip("distributed", reason="needs the 'dask' extra")
dd = pytest.importorskip("dask.dataframe", reason="needs the 'dask' extra")

COLUMNS = {
    "state": "y",
    "covariates": ["x"],
    "known": ["kind"],
    "id": "id",
    "time": "t",
    "weight": "w",
    "step": 1,
}
EDGES = [0, 700, 700, 702, 703, 1000, 1500, 2100]  # empty and tiny partitions, and an edge between sequences


@pytest.fixture(scope="module")
def frame():
    y, x, z = driven(2100)
    rng = np.random.default_rng(0)
    ids = np.repeat([0, 1, 2, 3], [1000, 3, 597, 500])
    table = pd.DataFrame(
        {"id": ids, "y": y, "x": 1e3 + x, "kind": np.where(z > 0, "p", "q"), "w": 1.0 + ids % 2 * 2}
    )
    table["t"] = np.cumsum(np.where(np.isin(np.arange(2100), [300, 1500]), 3, 1))
    table.loc[rng.choice(2100, 20), "y"] = None
    table.loc[rng.choice(2100, 40), "x"] = np.nan
    table.loc[2050, "y"] = "c"
    return table


@pytest.fixture(scope="module")
def folder(frame, tmp_path_factory):
    path = tmp_path_factory.mktemp("parts")
    for number in range(len(EDGES) - 1):
        frame[EDGES[number] : EDGES[number + 1]].to_parquet(path / f"part.{number + 7}.parquet")
    return path


@pytest.fixture(scope="module")
def data(frame):
    return lw.Sequences.from_frame(frame, **COLUMNS, gaps="holes")


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as local:
        yield local


def assert_same_fit(model, source, data):
    expected, found = (type(model)(**model.get_params()).fit(one) for one in (data, source))
    assert (found.states_, found.lags_, found.n_params_) == (
        expected.states_,
        expected.lags_,
        expected.n_params_,
    )
    assert found.summary().facts["Rows used"] == expected.summary().facts["Rows used"]
    assert found.loglik_ == pytest.approx(expected.loglik_, abs=1e-6)
    np.testing.assert_allclose(found.predict_proba(data), expected.predict_proba(data), atol=1e-4)


@pytest.mark.parametrize("initial", ["condition", "use"])
@pytest.mark.parametrize(
    "model",
    [
        lw.MarkovChain(order=2),
        lw.MarkovChain(order="bic", max_order=3),
        lw.MarkovChain(lags=[1, 5]),
        lw.ContextTree(max_depth=4),
        lw.ContextTree(method="lrt", max_depth=4),
        lw.MTD(lags=[1, 4]),
        lw.CovariateContextTree(max_depth=2),
        lw.CovariateContextTree("lrt", max_depth=2),
    ],
    ids=repr,
)
def test_partitions_give_the_fit_in_memory(model, initial, folder, data):
    assert_same_fit(model.set_params(initial=initial), lw.scan(folder, **COLUMNS), data)


@pytest.mark.parametrize(
    "model",
    [
        lw.MarkovChain(2),
        lw.MarkovChain(max_order=3),
        lw.ContextTree(max_depth=3),
        lw.MTD(2, tol=1e-7),
        lw.CovariateContextTree(max_depth=2),
    ],
    ids=repr,
)
def test_sampling_weights_give_the_fit_in_memory(model, frame):
    people = frame.assign(id=np.arange(len(frame)) // 30)
    people["w"] = np.random.default_rng(1).lognormal(0, 1.2, 70)[people["id"]]
    data = lw.Sequences.from_frame(people, **COLUMNS, gaps="holes")
    assert_same_fit(model, lw.scan(dd.from_pandas(people, 3), **COLUMNS), data)


def test_what_partitions_cannot_do_is_refused(frame, folder):
    with pytest.raises(lw.LagwiseError, match="needs its data in memory"):
        lw.SparseMTD().fit(lw.scan(folder, "y"))
    with pytest.raises(lw.LagwiseError, match="step="):
        lw.scan(folder, "y", time="t")
    swapped = dd.from_pandas(pd.concat([frame[1000:], frame[:1000]], ignore_index=True), chunksize=1100)
    with pytest.raises(lw.LagwiseError, match="not sorted"):
        lw.ContextTree().fit(lw.scan(swapped, "y", id="id"))


def die_once(part, marker):
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        return part
    os._exit(1)


def test_a_fit_on_a_cluster_survives_the_death_of_a_worker(cluster, frame, data, tmp_path):
    parts = dd.from_pandas(frame, npartitions=4).map_partitions(
        die_once, str(tmp_path / "died"), meta=frame[:0]
    )
    with distributed.Client(cluster):
        assert_same_fit(lw.ContextTree(max_depth=3), lw.scan(parts, **COLUMNS), data)
        assert_same_fit(
            lw.CovariateContextTree(contexts={("a",): 1, ("b",): 1}), lw.scan(parts, **COLUMNS), data
        )
    assert (tmp_path / "died").exists()


class Fragile(lw.MarkovChain):
    def __init__(self, marker=None):
        super().__init__(order=1)
        self.marker = marker

    def _fit(self, data):
        if os.getpid() != int(Path(self.marker).name):
            die_once(None, self.marker)
        return super()._fit(data)


@pytest.mark.filterwarnings("ignore::lagwise.ConvergenceWarning")
def test_folds_refits_and_chains_on_a_cluster_equal_the_local_ones(cluster, tmp_path):
    y, marker = chain(300), tmp_path / str(os.getpid())

    def results():
        return (
            lw.compare(y, ["chain", Fragile(str(marker))]).table["log_loss"],
            lw.bootstrap(lw.MarkovChain(order=1), y, 8, random_state=0).probabilities["upper"],
            lw.TensorMarkovChain(2, iterations=100, chains=2, random_state=0).fit(y).predict_proba(y),
        )

    local = results()
    assert not marker.exists()
    with distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        remote = results()
    assert marker.exists()
    for found, expected in zip(remote, local, strict=True):
        np.testing.assert_array_equal(found, expected)


def test_the_command_line_fits_a_folder_on_a_cluster(cluster, folder, capsys):
    with pytest.raises(SystemExit) as stop:
        main(
            [
                "fit",
                str(folder),
                "--state",
                "y",
                "--id",
                "id",
                "--model",
                "chain",
                "--order",
                "1",
                "--scheduler",
                cluster.scheduler_address,
            ]
        )
    assert stop.value.code == 0
    assert "Read from 6 partitions" in capsys.readouterr().out


@pytest.mark.filterwarnings("error")
def test_a_dask_frame_is_taken_into_memory_without_a_warning():
    frame = pd.DataFrame({"s": list("abba")}, index=pd.date_range("2024-01-01", periods=4))
    data = lw.Sequences.from_frame(dd.from_pandas(frame, npartitions=2), "s")
    assert data.to_frame()["s"].tolist() == list("abba")
    assert "Time step: 1 day." in data.notes


@pytest.mark.parametrize(
    "keywords",
    [
        {"state": "page", "id": ["site", "user"], "keep": 3},
        {"state": None, "sequence": "path", "outcome": "won", "repeats": "drop", "keep": 2},
    ],
)
def test_layouts_and_kept_states_give_the_fit_in_memory(keywords):
    rng, rows = np.random.default_rng(0), np.arange(600)
    pages = np.minimum(rng.geometric(0.4, (3, 600)) + rows // 400 * 3, 9).astype(str)
    frame = pd.DataFrame(
        {"site": rows // 100, "user": rows % 100 // 20, "page": pages[0], "won": rng.random(600) < 0.3}
    )
    frame["path"] = [" > ".join(steps) for steps in pages.T]
    whole = lw.MarkovChain(1).fit(lw.Sequences.from_frame(frame, **keywords))
    parts = lw.MarkovChain(1).fit(lw.scan(dd.from_pandas(frame, npartitions=4), **keywords))
    assert set(parts.states_) == set(whole.states_)
    assert (parts.loglik_, parts.n_params_) == pytest.approx((whole.loglik_, whole.n_params_))
