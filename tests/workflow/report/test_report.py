import re
import shutil

import numpy as np
import pytest

import lagwise as lw
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.questions.explain import background
from lagwise.workflow.report.model_chapters import effects_chapter
from lagwise.workflow.report.question_chapters import question_chapters
from tests.contract.samples import driven

HOSTILE = ["<script>window.broken=1</script>", '"><img src=x onerror="window.broken=1">$\\x{$']
COLUMN = "</title><b id=injected>wind"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    y, x, _ = driven(500)
    frame = {"{{ 7*7 }}": [HOSTILE[label == "b"] for label in y], COLUMN: x}
    data = lw.Sequences.from_frame(frame, "{{ 7*7 }}", [COLUMN])
    path = tmp_path_factory.mktemp("report") / "report.html"
    lw.report(lw.compare(data, ["tree", "chain"]), data, path)
    return path


def test_the_report_works_offline_on_a_phone(report):
    playwright = pytest.importorskip("playwright.sync_api", reason="needs the 'dev' extra")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if chromium is None:
        pytest.skip("needs Chromium on the PATH")
    errors, requests = [], []
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 360, "height": 740})
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(report.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 12
        assert page.evaluate("window.broken") is None
        assert page.locator("script, #injected").count() == 0
        text = page.inner_text("body")
        browser.close()
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    for label in (*HOSTILE, COLUMN, "{{ 7*7 }}"):
        assert label in text


def test_the_report_has_every_part(report):
    page = report.read_text(encoding="utf-8")
    for part in (
        "The answer",
        "The data",
        "Transitions",
        "Comparison",
        "The model",
        "Covariate effects",
        "Checks",
        "Forecast",
    ):
        assert f">{part}</h2>" in page
    assert "<script" not in page
    assert "hold throughout" in page


def test_a_report_on_a_panel_of_several_series():
    rng = np.random.default_rng(0)
    data = lw.Sequences({name: rng.integers(2, size=(12, 15)).tolist() for name in ("p", "q")})
    page = lw.report(lw.MultivariateMarkovChain().fit(data), data, steps=2)
    assert "Forecast of q" in page
    assert "last sequence" in page


def test_the_report_answers_the_questions_that_the_data_raise():
    journeys = lw.Sequences(
        [["ad", "buy"], ["ad", "mail", "quit"], ["mail", "quit"], ["mail", "quit"]] * 20,
        static={"shop": ["p", "q"] * 40},
    )
    page = lw.report(lw.MarkovChain(1).fit(journeys), journeys)
    assert all(f">{part}</h2>" in page for part in ("Outcomes", "Groups", "The best tree"))
    assert float(re.search(r"([\d.]+)% end in &#39;quit&#39;", page)[1]) == pytest.approx(75, abs=3)
    assert "Every sequence has ended" in page
    assert "had not ended" not in page
    shifted = (np.random.default_rng(0).random(1500) < np.repeat([0.15, 0.8, 0.15], 500)).astype(int)
    assert ">Changes</h2>" in lw.report(lw.MarkovChain(1).fit(shifted), shifted)


def test_outcomes_need_no_covariates_and_name_the_unfinished():
    journeys = [["ad", "buy"], ["ad", "mail", "quit"], ["mail", "quit"], ["mail", "ad"]] * 20
    data = lw.Sequences(journeys, [np.arange(len(one)) + number % 3 for number, one in enumerate(journeys)])
    model = lw.LagClassifier(1).fit(data)
    (chapter,) = question_chapters(ModelOnData.of(model, data), [])
    assert "from a Markov chain" in chapter.sentences[1]
    assert "50% ended in quit and 25% ended in buy, while 25% had not ended" in chapter.sentences[2]


def test_no_outcome_beyond_the_observed_span_is_a_headline():
    lives = [["single"] * 8 + ["married"] * 8] * 30 + [
        ["single"] * 6 + ["married"] * 7 + ["divorced"] * 3
    ] * 4
    model = lw.MarkovChain(1).fit(lives)
    (chapter,) = question_chapters(ModelOnData.of(model, lives), [])
    divorced = np.linalg.matrix_power(model.transition_table(), 15)[2, 0]
    assert chapter.sentences[0].startswith("Within 16 steps")
    assert f"{divorced:.1%} end in 'divorced'" in chapter.sentences[0]
    assert not any("100.0%" in sentence for sentence in chapter.sentences)


def test_among_sticky_states_the_effects_are_told_by_move():
    rng = np.random.default_rng(0)
    good = rng.integers(2, size=300)
    careers = [
        ["school"] * rng.geometric(0.1) + [rng.choice(["college", "work"], p=[p, 1 - p])]
        for p in 0.1 + 0.7 * good
    ]
    data = lw.Sequences(careers, static={"good": good})
    chapter = effects_chapter(ModelOnData.of(lw.LagClassifier(1).fit(data), data), [])
    move, before, after = re.search(
        r"school to (\w+) most.* from ([\d.]+)% to ([\d.]+)%", chapter.sentences[0]
    ).groups()
    assert (float(before), float(after)) == pytest.approx({"college": (1, 8), "work": (9, 2)}[move], abs=1.5)


def test_the_text_agrees_with_the_table_on_a_state_that_a_few_leave():
    closed, reopened = [["open", "open", "closed", "closed"]] * 30, [["open", "closed", "open"]] * 3
    with pytest.warns(lw.DataWarning, match="never left"):
        page = lw.report(lw.MarkovChain(1).fit(closed), closed + reopened)
    assert "none leaves" not in page
    assert "These data leave closed 3 times" in page


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_explanation_under_way_is_computed_once(monkeypatch, n_jobs):
    calls = []
    monkeypatch.setattr(
        background, "explain_contents", lambda contents, *_: calls.append(contents) or "found"
    )
    with background.explaining("data", n_jobs) as pending:
        assert (pending(), pending(), calls) == ("found", "found", ["data"])
