"""Whatever happens to the cache of compiled kernels, the kernels give the right answers."""

import errno
import importlib
import sys
from pathlib import Path

import pytest

from workers.compiled import compiled


def double(x):
    return 2 * x


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def loaded(argument=21):
    """Whether a new kernel came from the cache, once it is seen to be right."""
    kernel = compiled(double)
    assert repr(kernel(argument)) == repr(2 * argument)
    return bool(kernel.stats.cache_hits)


DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[:-1],
    "zeroed": lambda content: bytes(len(content)),
    "one bit flipped": lambda content: content[:1000] + bytes([content[1000] ^ 1]) + content[1001:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_a_miss_and_is_replaced(cache, damage):
    assert [loaded(), loaded()] == [False, True]
    (file,) = cache.iterdir()
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [loaded(), loaded()] == [False, True]


def test_one_signature_s_file_does_not_pass_for_another_s(cache):
    assert [loaded(21), loaded(0.25)] == [False, False]
    one, other = cache.iterdir()
    one.write_bytes(other.read_bytes())
    assert sorted([loaded(21), loaded(0.25)]) == [False, True]


def test_a_cache_that_cannot_be_made_is_done_without(cache):
    cache.write_text("a file in the folder's place")
    assert [loaded(), loaded()] == [False, False]


def test_a_full_disk_leaves_no_part_of_a_file(cache, monkeypatch):
    def fill(path, content):
        path.write_text("the first part")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert not loaded()
    assert list(cache.iterdir()) == []


def test_a_change_to_a_callee_in_another_file_is_seen(cache, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    head = "from workers.compiled import compiled\n"
    (tmp_path / "caller.py").write_text(f"{head}from callee import g\n@compiled\ndef f(): return g()")

    def run(callee):
        (tmp_path / "callee.py").write_text(f"{head}@compiled\ndef g(): return {callee}")
        importlib.import_module("workers.kernel_cache")._code_hash.cache_clear()
        importlib.invalidate_caches()
        try:
            kernel = importlib.import_module("caller").f
            return kernel(), bool(kernel.stats.cache_hits)
        finally:
            del sys.modules["caller"], sys.modules["callee"]

    assert [run("1"), run("1  # A comment."), run("2")] == [(1, False), (1, True), (2, False)]
