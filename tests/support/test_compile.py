"""The kernel cache, and the number of threads."""

import importlib
import sys

import joblib
import pytest

import skspline
from skspline.support import kernel_cache
from skspline.support.threads import thread_count

CALLEE = (
    "from skspline.support.compile import subkernel\n@subkernel\ndef callee():\n    return {}\n"
)
CALLER = """
from skspline.support.compile import kernel
from cached_callee import callee
from cached_plain import SCALE
@kernel
def caller():
    return SCALE * callee()
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Write three modules and import them as a new process would: the result, and if cached."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    sources = dict(kernel_cache._SOURCES)

    def start(value=1, plain="SCALE = 1"):
        texts = {"caller": CALLER, "callee": CALLEE.format(value), "plain": plain}
        for name, text in texts.items():
            (tmp_path / f"cached_{name}.py").write_text(text)
            monkeypatch.delitem(sys.modules, f"cached_{name}", raising=False)
        monkeypatch.setattr(kernel_cache, "_SOURCES", dict(sources))
        importlib.invalidate_caches()
        start.kernel = importlib.import_module("cached_caller").caller
        return start.kernel(), bool(start.kernel.stats.cache_hits)

    return start


def test_kernels_are_compiled_again_exactly_when_their_code_changes(start, monkeypatch):
    assert start() == (1, False)
    assert start(plain="SCALE = 1  # an edit that no kernel sees") == (1, True)
    assert start(value=2) == (2, False)
    assert start(value=2, plain="SCALE = 3") == (6, False)
    monkeypatch.setattr(skspline, "__version__", "999")
    assert start(value=2, plain="SCALE = 3") == (6, False)


def test_processors_do_not_share_entries(start):
    start()
    files = start.kernel._cache._cache_file
    keys = [((), ("x86_64", name, ""), ("", "")) for name in ("wide", "narrow")]
    for key in keys:
        files.save(key, key[1][1])
    assert [files.load(key) for key in keys] == ["wide", "narrow"]


def test_no_n_jobs_follows_joblib():
    assert thread_count(None) == 1
    with joblib.parallel_config(n_jobs=3):
        assert (thread_count(None), thread_count(2)) == (3, 2)
