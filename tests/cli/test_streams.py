"""Output that cannot be written in full gives a message and exit code 2."""

import errno
import io
import os
import subprocess
import sys

import pytest

import lagwise as lw
from lagwise.cli import main


class SmallDevice(io.RawIOBase):
    """Takes 100 bytes at a time, and fails once it holds `room` of them."""

    def __init__(self, room, code):
        self.room, self.code, self.content = room, code, b""

    def writable(self):
        return True

    def write(self, content):
        taken = bytes(content[: min(100, self.room - len(self.content))])
        if not taken:
            raise OSError(self.code, os.strerror(self.code))
        self.content += taken
        return len(taken)


@pytest.fixture
def predict(tmp_path):
    states = list("aabab") * 40
    (tmp_path / "data.csv").write_text("\n".join(["state", *states]))
    lw.MarkovChain(order=1).fit(lw.read(tmp_path / "data.csv", state="state")).save(tmp_path / "model.json")
    return ["predict", str(tmp_path / "model.json"), str(tmp_path / "data.csv")]


def exit_code(arguments, device, buffered):
    stream = io.TextIOWrapper(io.BufferedWriter(device) if buffered else device, write_through=not buffered)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        with pytest.raises(SystemExit) as stop:
            main(arguments)
    return stop.value.code


@pytest.mark.parametrize("buffered", [True, False])
@pytest.mark.parametrize(
    ("code", "words"),
    [(errno.ENOSPC, "has room"), (errno.EPIPE, "closed the pipe"), (errno.EINVAL, "closed the pipe")],
)
def test_output_that_is_cut_short_is_an_error(predict, capsys, buffered, code, words):
    assert exit_code(predict, SmallDevice(250, code), buffered) == 2
    messages = capsys.readouterr().err
    assert messages.count("Error: The output is incomplete") == 1
    assert words in messages


def test_partial_writes_are_completed(predict):
    device = SmallDevice(10**6, errno.ENOSPC)
    assert exit_code(predict, device, buffered=False) == 0
    assert len(device.content.splitlines()) == 201


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_real_process_ends_without_a_traceback():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "lagwise", "--version"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert len(done.stderr.splitlines()) == 1
