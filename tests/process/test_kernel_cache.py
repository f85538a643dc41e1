"""The cache never gives a kernel other code than its source says."""

import importlib
import sys

import pytest
from numba.core.caching import IndexDataCacheFile

FILES = {
    "__init__": "",
    "constants": "FACTORS = (1, 1)",
    "inner": """
from cutfem_vp.eb.simd.kernels import lane_helper

@lane_helper
def inner(x):
    return x + 1
""",
    "plain": """
from numba.extending import register_jitable

@register_jitable
def plain(x):
    return x + 10
""",
    "outer": """
from cutfem_vp.eb.simd.kernels import lane_helper
from scratch import inner

@lane_helper
def outer(x):
    return inner.inner(x) + 100
""",
    "top": """
from cutfem_vp.eb.simd.kernels import kernel
from scratch.constants import FACTORS
from scratch.outer import outer
from scratch.plain import plain

@kernel
def top(x):
    return FACTORS[0] * plain(outer(x))
""",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    for name, text in FILES.items():
        (tmp_path / "scratch" / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield tmp_path / "scratch"
    forget()


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "scratch"]:
        del sys.modules[name]


def new_job():
    """The kernel, as a process that starts now would find it."""
    from cutfem_vp.eb.simd import caching

    forget()
    caching._file_digest.cache_clear()
    return importlib.import_module("scratch.top").top


def change(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("name", "old", "new", "value"),
    [
        ("outer", "100", "200", 211),
        ("inner", "+ 1", "+ 2", 112),
        ("plain", "10", "20", 121),
        ("constants", "(1,", "(2,", 222),
    ],
)
def test_a_kernel_changes_with_the_source_of_its_helpers(name, old, new, value, folder):
    assert new_job()(0) == 111
    unchanged = new_job()
    assert unchanged(0) == 111 and unchanged.stats.cache_hits
    change(folder / f"{name}.py", old, new)
    assert new_job()(0) == value


def test_jobs_that_race_to_fill_the_cache_do_not_swap_their_code(folder, monkeypatch):
    one, other, save = new_job(), new_job(), IndexDataCacheFile._save_index

    def overtaken(self, index):
        """The other job compiles for other types, between this one's reading and its writing."""
        monkeypatch.setattr(IndexDataCacheFile, "_save_index", save)
        other(0.5)

    monkeypatch.setattr(IndexDataCacheFile, "_save_index", overtaken)
    assert one(1) == 112
    assert new_job()(0.5) == 111.5


def test_a_job_killed_while_it_renews_the_cache_leaves_no_old_code(folder, monkeypatch):
    def killed(*_):
        raise SystemExit

    assert new_job()(0) == 111
    change(folder / "outer.py", "100", "200")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(IndexDataCacheFile, "_save_data", killed)
        new_job()(0)
    assert new_job()(0) == 211
