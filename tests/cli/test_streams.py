"""Redirected input and output."""

import io
import sys

import pytest

import lagwise as lw
from tests.data.helpers import command


@pytest.fixture
def saved(tmp_path):
    lw.MarkovChain(1).fit(["снег", "дождь", "дождь"] * 5).save(tmp_path / "m.json")
    return str(tmp_path / "m.json")


def test_redirected_output_is_utf8_under_any_code_page(saved, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    command(["simulate", saved, "-n", "30", "--seed", "0"])
    assert "снег" in sys.stdout.buffer.getvalue().decode()


def test_a_file_that_comes_in_as_standard_input_is_not_replaced(saved, tmp_path, monkeypatch, capsys):
    (path := tmp_path / "copy.csv").write_bytes(content := "state\nснег\nдождь\n".encode())  # noqa: RUF001
    with path.open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert command(["predict", saved, "-", "-o", str(path)]) == 2
    assert "would replace" in capsys.readouterr().err
    assert path.read_bytes() == content
