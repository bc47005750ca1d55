"""Every Python and console block of the manual runs, in order within its page, and every link resolves."""

import re
import shlex
from pathlib import Path

import pytest

from lagwise.cli import main
from tests import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.filterwarnings("ignore::lagwise.LagwiseWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))], ids=name_of
)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    if "dask" in text.lower() and page.name == "scale.md":
        pytest.importorskip("distributed", reason="needs the 'dask' extra")
    monkeypatch.chdir(tmp_path)
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(compile(code, name_of(page), "exec"), names)
            continue
        for command in re.findall(r"^\$ lagwise (.*)", code.replace("\\\n", " "), re.MULTILINE):
            with pytest.raises(SystemExit) as stop:
                main(shlex.split(command))
            assert stop.value.code == 0, command


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", BLOCK.sub("", page.read_text(encoding="utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_reference_matches_the_docstrings():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), "run: python -m tests.reference"
