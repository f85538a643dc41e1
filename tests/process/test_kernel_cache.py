"""The cache never gives a kernel other code than its source says."""

import importlib
import json
import os
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from cutfem_vp.cli import main
from cutfem_vp.jit import ahead, kernel, sources, store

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
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "first"))
    monkeypatch.setenv("CUTFEM_VP_CACHE", str(tmp_path / "second"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield tmp_path / "scratch"
    forget()


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "scratch"]:
        del sys.modules[name]


def new_job():
    """The kernel, as a process that starts now would find it."""
    forget()
    sources._file_digest.cache_clear()
    return importlib.import_module("scratch.top").top


def was_compiled(job):
    return bool(job.overloads)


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
    assert unchanged(0) == 111 and not was_compiled(unchanged)
    change(folder / f"{name}.py", old, new)
    assert new_job()(0) == value


def test_a_free_threaded_python_does_not_load_the_usual_ones_code(folder, monkeypatch):
    new_job()(0)
    monkeypatch.setattr(sys, "abiflags", sys.abiflags + "t")
    (job := new_job())(0)
    assert was_compiled(job)


def test_jobs_that_race_to_fill_the_cache_do_not_swap_their_code(folder, monkeypatch):
    one, other, replace = new_job(), new_job(), Path.replace

    def overtaken(draft, path):
        """The other job compiles for other types, while this one is writing."""
        monkeypatch.setattr(Path, "replace", replace)
        assert other(0.5) == 111.5
        replace(draft, path)

    monkeypatch.setattr(Path, "replace", overtaken)
    assert one(1) == 112
    later = new_job()
    assert (later(0.5), later(1)) == (111.5, 112) and not was_compiled(later)


def test_a_job_killed_while_it_renews_the_cache_leaves_no_old_code(folder, monkeypatch):
    def killed(*_):
        raise SystemExit

    assert new_job()(0) == 111
    change(folder / "outer.py", "100", "200")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Path, "replace", killed)
        new_job()(0)
    assert new_job()(0) == 211


def test_a_damaged_file_is_compiled_again(folder):
    new_job()(0)
    (path,) = store.writable_folder().iterdir()
    path.write_bytes(path.read_bytes()[:-100])
    assert (again := new_job())(0) == 111 and was_compiled(again)
    assert (mended := new_job())(0) == 111 and not was_compiled(mended)


def test_a_read_only_folder_is_read_and_the_next_is_written(folder, monkeypatch):
    new_job()(0)
    first, second = store.folders()
    monkeypatch.setattr(os, "access", lambda path, _mode: path != first)  # root ignores modes
    job = new_job()
    assert job(0) == 111 and not was_compiled(job)
    assert job(0.5) == 111.5
    assert [len(list(each.iterdir())) for each in (first, second)] == [1, 1]


def test_a_kernel_runs_with_nowhere_to_keep_it(folder, monkeypatch):
    for name in "NUMBA_CACHE_DIR", "CUTFEM_VP_CACHE":
        monkeypatch.setenv(name, str(folder / "top.py"))
    assert new_job()(0) == 111


def test_a_claim_is_respected_but_not_waited_on_for_ever(folder, monkeypatch):
    job = new_job()
    wanted = kernel.Specialization(job, (numba.int64,))
    monkeypatch.setattr(kernel, "_PATIENCE", 0.1)
    with store.claim(wanted.name):
        assert wanted.obtain_unless_claimed() is None and not was_compiled(job)
        assert job(0) == 111


@pytest.fixture
def listed(folder, monkeypatch):
    """A list of eight specializations, and two lines that are out of date."""
    kinds = [f"{name}{bits}" for name in ("int", "float", "uint") for bits in (32, 64)]
    calls = [("top", [kind]) for kind in (*kinds, "int8", "int16")]
    calls += [("gone", ["int64"]), ("top", ["int64", "int64"])]
    entries = [
        {"kernel": ["scratch.top", name], "arguments": arguments, "rounds": {"form": 0}}
        for name, arguments in calls
    ]
    monkeypatch.setattr(ahead, "listed", lambda: entries)
    return entries


def test_a_first_call_compiles_its_companions_with_a_second_process(listed, monkeypatch):
    job, notices = new_job(), []
    monkeypatch.setattr(ahead, "compile_share", lambda *_: iter(()))  # leave it all to the helper
    with ahead.compiling_ahead("form", 2, 0, 1, lambda: notices.append("compiling")):
        assert job(0) == 111
    assert job(np.float32(0.5)) == 111.5 and job(np.int8(1)) == 112
    assert not was_compiled(job) and notices == ["compiling"]


def test_the_command_compiles_what_is_missing_and_says_where(listed, capfd, monkeypatch):
    del listed[2:]
    assert new_job()(0) == 111
    for compiled in 1, 0:
        assert main(["compile", "--json"]) == 0
        assert json.loads(capfd.readouterr().out)["compiled"] == compiled
    assert (job := new_job())(np.int32(1)) == 112 and not was_compiled(job)
    for name in "NUMBA_CACHE_DIR", "CUTFEM_VP_CACHE":
        monkeypatch.setenv(name, os.devnull)
    assert main(["compile"]) == 2 and "NUMBA_CACHE_DIR" in capfd.readouterr().err
