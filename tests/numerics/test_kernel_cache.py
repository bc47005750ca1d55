"""The disk cache of kernels: upgrades, damage, and folders that cannot be written."""

import runpy
import shutil

import numba
import pytest
from numba.core import event

from lagwise.numerics import jit, kernel_cache

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs compiled kernels")


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A small stand-in for the installed package, with a cache of its own."""
    folder = tmp_path / "lagwise"
    folder.mkdir()
    (folder / "kernels.py").write_text(
        '"""Uses numerics.jit.\nfrom lagwise.constants import FACTOR\n"""\ndef scaled(x):\n    return FACTOR * x\n'
    )
    (folder / "constants.py").write_text("FACTOR = 2")
    (folder / "words.py").write_text("GREETING = 'hello'")
    monkeypatch.setattr(kernel_cache, "PACKAGE", folder)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    yield folder
    kernel_cache.current_folder.cache_clear()


def run_afresh(package, argument=10):
    """Do what a new process would. Returns the kernel's result, and whether it had to be compiled."""
    kernel_cache.current_folder.cache_clear()
    constants = runpy.run_path(str(package / "constants.py"))
    source = package / "kernels.py"
    namespace = {
        "__name__": "math",
        "FACTOR": constants["FACTOR"],
    }  # a cached kernel's module must be importable
    exec(compile(source.read_text(), str(source), "exec"), namespace)
    with event.install_recorder("numba:compile") as compilations:
        return jit.kernel(namespace["scaled"])(argument), bool(compilations.buffer)


def cached_files(package, pattern):
    return list((package.parent / "cache").rglob(pattern))


def test_an_edit_to_another_kernel_source_recompiles_and_removes_the_old_cache(package):
    assert run_afresh(package) == (20, True)
    (package / "words.py").write_text("GREETING = 'good day'")
    assert run_afresh(package) == (20, False)
    (package / "constants.py").write_text("FACTOR = 3")
    assert run_afresh(package) == (30, True)
    assert len(cached_files(package, "*.nbc")) == 1
    assert str(package.parent / "cache") == numba.config.CACHE_DIR


def test_the_fingerprint_follows_the_version_and_the_vector_maths(tmp_path, monkeypatch):
    copy = tmp_path / "lagwise"
    shutil.copytree(
        kernel_cache.PACKAGE / "numerics", copy / "numerics", ignore=shutil.ignore_patterns("__*")
    )
    before = kernel_cache.fingerprint(copy)
    with (copy / "numerics" / "vector_math.py").open("a") as file:
        file.write("# edited\n")
    edited = kernel_cache.fingerprint(copy)
    monkeypatch.setattr(kernel_cache, "__version__", "99")
    assert len({before, edited, kernel_cache.fingerprint(copy)}) == 3


def test_bounds_checking_neither_uses_nor_removes_the_usual_cache(package, monkeypatch):
    run_afresh(package)
    with monkeypatch.context() as other_mode:
        other_mode.setattr(numba.config, "BOUNDSCHECK", not numba.config.BOUNDSCHECK)
        assert run_afresh(package) == (20, True)
    assert run_afresh(package) == (20, False)


@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi", "checksum"])
def test_a_zeroed_block_recompiles_once(package, pattern):
    run_afresh(package)
    (file,) = cached_files(package, pattern)
    content = bytearray(file.read_bytes())
    block = slice(len(content) // 8, len(content) // 2)
    content[block] = bytes(len(content[block]))
    file.write_bytes(content)
    assert run_afresh(package) == (20, True)
    assert run_afresh(package) == (20, False)


def test_a_second_signature_is_kept_beside_the_first(package):
    assert [run_afresh(package, x)[1] for x in (1, 1.5, 1, 1.5)] == [True, True, False, False]


def test_a_full_disk_does_not_stop_a_kernel(package, monkeypatch):
    def refuse(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.replace", refuse)
    assert run_afresh(package) == (20, True)
    assert not cached_files(package, "*.nbc")


def test_an_unwritable_root_gives_way_to_the_next(package):
    (package.parent / "cache").write_text("a file, so no folder can be made here")
    assert [run_afresh(package)[1] for _ in range(2)] == [True, False]
    assert list((package / "__pycache__").glob("lagwise-*/*/*/checksum"))
