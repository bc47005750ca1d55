"""A file is written whole or not at all."""

import errno
import os
import subprocess
import sys

import pytest

import lagwise as lw
from lagwise.data.writing import write_atomically

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "model.json"
    path.write_text("old")
    return path


def assert_untouched(old):
    assert old.read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize("call", ["fsync", "replace"])
@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_full_disk_or_ctrl_c_leaves_the_old_file(old, monkeypatch, call, failure):
    def fail(*arguments):
        raise failure

    monkeypatch.setattr(os, call, fail)
    with pytest.raises(lw.LagwiseError if isinstance(failure, OSError) else KeyboardInterrupt):
        write_atomically(old, "new")
    assert_untouched(old)


@posix_only
def test_a_write_that_the_system_cuts_short_leaves_the_old_file(old):
    program = (
        "import resource, sys; from lagwise.data.writing import write_atomically;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)); write_atomically(sys.argv[1], 'x' * 100_000)"
    )
    done = subprocess.run([sys.executable, "-c", program, old], capture_output=True, text=True)
    assert "LagwiseError: Could not write" in done.stderr
    assert_untouched(old)


@posix_only
def test_a_link_is_followed_and_permissions_are_kept(old):
    old.chmod(0o600)
    link = old.with_name("link.json")
    link.symlink_to(old)
    write_atomically(link, "né\n")
    assert link.is_symlink()
    assert (old.read_bytes(), old.stat().st_mode & 0o777) == ("né\n".encode(), 0o600)


def test_a_bad_target_is_a_clear_error(tmp_path):
    for path in (tmp_path, tmp_path / "absent" / "file", None, "a\0b"):
        with pytest.raises(lw.LagwiseError, match="write"):
            write_atomically(path, "new")
