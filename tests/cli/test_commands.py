import inspect
import io
import json
import re
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.cli import main, options
from lagwise.registry import FAMILIES
from tests.contract.samples import chain
from tests.support import shared_path

WEATHER = ["weather.csv", "--state", "rain", "--covariates", "wind,temp_max", "--time", "date"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lw.datasets.load_seattle_weather(as_frame=True).to_csv("weather.csv", index=False)

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed.out if code == 0 else printed.err

    return run


def table(text):
    return pd.read_csv(io.StringIO(text))


def test_from_a_file_to_a_forecast(run, tmp_path):
    record = json.loads(
        run("fit", *WEATHER, "--model", "tree", "--max-depth", "3", "--save", "m.json", "--json")
    )
    data = lw.read("weather.csv", "rain", ["wind", "temp_max"], time="date")
    model = lw.CovariateContextTree(max_depth=3).fit(data)
    assert (record["states"], record["lags"], record["n_obs"]) == (["dry", "wet"], model.lags_, 1458)
    assert record["loglik"] == pytest.approx(model.loglik_)
    columns = ["p(dry)", "p(wet)"]
    np.testing.assert_allclose(
        table(run("predict", "m.json", "weather.csv"))[columns], model.predict_proba(data)
    )
    forecast = table(run("forecast", "m.json", "weather.csv", "--steps", 3, "--hold", "wind=2,temp_max=9"))
    np.testing.assert_allclose(forecast[columns], model.forecast(data, 3, future={"wind": 2, "temp_max": 9}))
    simulated = table(run("simulate", "m.json", "-n", 40, "--covariates", "weather.csv", "--seed", 1))
    assert list(simulated["rain"]) == list(
        model.simulate(40, covariates=pd.read_csv("weather.csv"), random_state=1)
    )
    assert run("show", "m.json", "--plot", "tree.png", "--full").strip() == str(model.summary())
    assert len(run("show", "m.json")) < len(str(model.summary()))
    assert (tmp_path / "tree.png").read_bytes().startswith(b"\x89PNG")
    assert "Calibration" in run("check", "m.json", "weather.csv")
    assert (
        json.loads(run("bootstrap", "m.json", "weather.csv", "-n", 5, "--json"))["tables"]["Lags chosen"][0][
            "share"
        ]
        == 1
    )


def test_repeated_options_add_up_and_predictions_carry_their_dates(run, tmp_path):
    options = "--state rain --covariates wind --covariates temp_max --time date --model tree --save m.json"
    assert "wind and temp_max" in run("fit", "weather.csv", *options.split())
    assert (
        len(
            table(
                run(
                    "forecast",
                    "m.json",
                    "weather.csv",
                    "--steps",
                    2,
                    "--hold",
                    "wind=2",
                    "--hold",
                    "temp_max=9",
                )
            )
        )
        == 2
    )
    predicted, source = table(run("predict", "m.json", "weather.csv")), pd.read_csv("weather.csv")
    assert predicted[["time", "observed"]].to_numpy().tolist() == source[["date", "rain"]].to_numpy().tolist()
    run("report", "m.json", "weather.csv")
    assert "temp_max" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_fit_takes_the_names_that_compare_prints(run):
    record = json.loads(run("fit", *WEATHER, "--model", "first-order", "--json"))
    assert record["findings"] == ["The lags were given, not chosen: 1."]


def test_future_files_are_scenarios(run):
    run("fit", *WEATHER, "--model", "logit", "--max-lag", 1, "--save", "m.json")
    for name, degrees in (("cold.csv", 2), ("warm.csv", 30)):
        pd.DataFrame({"wind": [3, 3], "temp_max": degrees}).to_csv(name, index=False)
    forecast = table(
        run("forecast", "m.json", "weather.csv", "--steps", 3, "--future", "cold.csv", "--future", "warm.csv")
    )
    wet = forecast.set_index(["scenario", "step"])["p(wet)"]
    assert wet["cold.csv", 3] > wet["warm.csv", 3] + 0.2
    assert "--future FILE" in run("forecast", "m.json", "weather.csv", "--steps", 3, code=2)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_model_fits_saves_and_predicts(run, name):
    pd.DataFrame({"y": chain(300)}).to_csv("y.csv", index=False)
    record = json.loads(
        run("fit", "y.csv", "--state", "y", "--model", name, "--seed", 0, "--save", "m.json", "--json")
    )
    assert 1 in record["lags"]
    assert len(table(run("predict", "m.json", "y.csv"))) == 300
    assert len(table(run("forecast", "m.json", "y.csv", "--steps", 2))) == 2
    assert len(table(run("simulate", "m.json", "-n", 7))) == 7


def test_compare_prints_a_table_and_writes_a_report(run, tmp_path):
    record = json.loads(run("compare", *WEATHER, "--models", "tree", "--report", "r.html", "--json"))
    assert [row["model"] for row in record["table"]] == ["tree", "first-order", "independence"]
    assert "<h2" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_cut_points_apply_to_a_new_raw_file(run):
    run(
        "fit",
        "weather.csv",
        "--state",
        "precipitation",
        "--bins",
        "0",
        "--states",
        "dry,wet",
        "--model",
        "chain",
        "--order",
        1,
        "--save",
        "m.json",
    )
    pd.DataFrame({"precipitation": [0.0, 7.5, 0.0]}).to_csv("new.csv", index=False)
    assert list(table(run("predict", "m.json", "new.csv"))["predicted"][1:]) == ["dry", "wet"]


def test_labels_stay_text_in_csv_and_terminal(run):
    pd.DataFrame({"y": chain(300, labels=["=1+1", "[red]x", "-5"])}).to_csv("y.csv", index=False)
    assert "[red]x" in run("fit", "y.csv", "--state", "y", "--model", "chain", "--save", "m.json")
    assert set(run("simulate", "m.json", "-n", 99, "--seed", 0).split()) == {"y", "'=1+1", "[red]x", "-5"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "weather.csv", "--state", "rian"], "Did you mean 'rain'"),
        (["fit", "absent.csv", "--state", "rain"], "absent.csv"),
        (["fit", "weather.csv", "--state", "wind"], "quantiles"),
        (["fit", *WEATHER, "--model", "tre"], "Did you mean 'tree'"),
        (["fit", *WEATHER, "--model", "tree", "--max-depth", "deep"], "'deep'"),
        (["fit", *WEATHER, "--model", "chain", "--chains", "2"], "--chains does not apply"),
        (["fit", *WEATHER, "--save", "weather.csv"], "would replace"),
        (["fit", *WEATHER, "--save", "absent/m.json"], "folder that exists"),
        (["show", "weather.csv"], "not JSON"),
        (["fit", "--nonsense"], "--nonsense"),
    ],
)
def test_a_mistake_exits_2_with_its_cause(run, arguments, message):
    assert message in run(*arguments, code=2)


@pytest.mark.parametrize(
    ("file", "arguments", "depth"),
    [
        ("hang_seng.csv", "--state hsi_up --covariates nyse,nasdaq,nikkei --time date", 0),
        ("canberra.csv", "--state RainToday --covariates Humidity3pm,Pressure3pm,Sunshine --time Date", 0),
        ("mvad.csv", "--wide Jul.93:Jun.99 --id id --weight weight --static male,gcse5eq", 2),
    ],
)
def test_real_files_give_a_tree_that_uses_its_covariates(run, file, arguments, depth):
    record = json.loads(run("fit", shared_path(file), *arguments.split(), "--model", "tree", "--json"))
    assert max(record["lags"], default=0) >= depth
    assert any(
        row["term"] != "(intercept)" and row["p_value"] < 1e-3 for row in record["tables"]["Coefficients"]
    )


def test_the_demo_shows_the_whole_path(run):
    printed = run("demo")
    for part in ("first-order", "The next state depends on the last state", "Tomorrow: dry"):
        assert part in printed


def test_every_argument_has_a_flag():
    estimators = [getattr(lw, name) for name in lw.__all__ if hasattr(getattr(lw, name), "fit")]
    assert {name for one in estimators for name in one().get_params()} == set(options.MODEL)
    assert set(inspect.signature(lw.read).parameters) - {"path"} == {*options.DATA, *options.FILE}


def test_help_imports_no_heavy_library():
    program = "import sys, lagwise.cli.app; print({'numpy', 'numba', 'pandas', 'rich'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
        == "set()\n"
    )


def test_a_forecast_shows_its_dates(run):
    run("fit", *WEATHER, "--model", "chain", "--save", "m.json")
    forecast = table(run("forecast", "m.json", "weather.csv", "--steps", 2))
    assert list(forecast.columns) == ["step", "p(dry)", "p(wet)", "time"]
    record = json.loads(run("forecast", "m.json", "weather.csv", "--steps", 2, "--json"))
    assert record["index"] == [{"step": 1}, {"step": 2}]
    assert record["dates"] == list(forecast["time"]) == ["2016-01-01", "2016-01-02"]


def test_from_journeys_to_outcomes_and_attribution(run, tmp_path):
    (tmp_path / "paths.csv").write_text("path,won,lost\nad > mail,300,100\nad,100,300\nmail,0,200\n")
    (tmp_path / "open.csv").write_text("path\nad > mail\nad\n")
    data = ["paths.csv", "--sequence", "path", "--ends", "buy=won,quit=lost"]
    assert "75.0% pass through" in run(
        "attribution", *data, "--target", "buy", "--order", 1, "--plot", "a.png"
    )
    by_tree = json.loads(run("attribution", *data, "--target", "buy", "--model", "tree", "--json"))
    assert [line["removal_effect"] for line in by_tree["table"]] == pytest.approx([1, 0.75], abs=0.01)
    run("fit", *data, "--model", "chain", "--order", 1, "--save", "m.json")
    assert "in quit with probability 60.0%" in run("outcomes", "m.json", "--plot", "o.png")
    run("outcomes", "m.json", "open.csv", "-o", "ends.csv")
    np.testing.assert_allclose(pd.read_csv("ends.csv")["probability"], [0.5, 0.5, 0.375, 0.625], atol=0.01)
    shares = table(run("forecast", "m.json", "open.csv", "--steps", 9, "--shares"))
    assert shares["p(buy)"].iloc[-1] == pytest.approx(0.4375, abs=0.01)
    assert "Calibration" in run("check", "m.json", "paths.csv")
    panel = table(run("simulate", "m.json", "-n", 4, "--n-sequences", 3, "--seed", 0))
    assert list(panel["step"]) == [1, 2, 3, 4] * 3
    assert "fitted already" in run("outcomes", "m.json", "--order", 2, code=2)


def test_check_tests_the_covariates_that_the_model_ignores(run):
    run("fit", *WEATHER, "--model", "chain", "--order", "1", "--save", "m.json")
    assert "Dependence remains on temp_max" in run("check", "m.json", "weather.csv")
    pd.read_csv("weather.csv")[["date", "rain"]].to_csv("bare.csv", index=False)
    assert "temp_max" not in run("check", "m.json", "bare.csv")


def test_help_opens_with_ten_options_and_shows_a_family_only_when_named(run):
    general = run("fit", "--help")
    main_options = general.partition("Main options:\n")[2].partition("\n\n")[0]
    assert re.findall(r"^  (--[\w-]+)", main_options, re.MULTILINE) == list(options.MAIN_FLAGS)
    assert all(f"--{name.replace('_', '-')}" in general for name in {*options.DATA, *options.FILE})
    assert "--max-depth" not in general
    for name, family in FAMILIES.items():
        own = run("fit", "--help", f"--model={name}").partition(f"Options of --model {name}:")[2]
        assert len(re.findall("^  --", own.partition("\n\n")[0], re.MULTILINE)) == len(family.options)
    assert "tree, with covariates:" in run("fit", "--model", "tree", "--help")


def test_no_repeated_flag_is_dropped_in_silence(tmp_path, capsys):
    (path := tmp_path / "codes.csv").write_text("s\n1\n-9\n2\n-8\n1\n2\n")
    flags = ["--missing=-9", "--missing", "-8", "--model", "chain", "--order", "2", "--order", "0", "--json"]
    with warnings.catch_warnings(), pytest.raises(SystemExit, match="0"):  # noqa: PT012
        warnings.simplefilter("always")
        main(["fit", str(path), *flags])
    printed = capsys.readouterr()
    assert json.loads(printed.out)["states"] == [1, 2]
    assert "--order is given 2 values" in printed.err
