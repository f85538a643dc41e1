import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx

import cutfem_vp as vp
from cutfem_vp.cli import main, values
from tests.studies import model
from tests.studies.model import installed, true_drag  # noqa: F401

RUN = "run cylinder --solver model --set bingham=10"


@pytest.fixture
def command(capfd):
    def run(line, *more):
        status = main([*line.split(), *more])
        return status, *capfd.readouterr()

    return run


def test_json_is_alone_on_standard_output(command):
    status, out, err = command(f"{RUN} -n 8 --json")
    answer, drag = json.loads(out), true_drag(10) * (1 + 1 / 64)
    assert status == 0 and answer["converged"] is True and answer["solver"] == "model"
    assert answer["drag_coefficient"] == approx(drag) and answer["n"] == 8
    assert answer["bodies"]["cylinder"]["force"] == approx([0, drag])
    assert "newton  step 1  residual 2.5e-01  drag 20" in err and "chatter" in err
    assert "\r" not in err and "\x1b" not in err


def test_the_table_says_what_was_solved_and_how(command):
    status, out, _ = command(f"{RUN} --quiet")
    assert status == 0
    for words in "Bi 10", "regularization 0.001", "planar, mirrored in x and y", "(0, 183.511)":
        assert words in out


def test_a_solve_that_fails_says_so_and_exits_1(command):
    status, out, err = command(f"{RUN} --set solvers.model.diverges_at=10 --out a")
    assert status == 1 and "NOT CONVERGED" in out and "the residual stalled" in err
    assert not vp.load_result("a").converged


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("rnu cylinder", "did you mean 'run'"),
        ("run", "CASE"),
        ("run cylindre", "did you mean 'cylinder'"),
        ("run missing.toml", "missing.toml"),
        ("run cylinder --solver stedy", "did you mean 'steady'"),
        ("run cylinder --slover steady", "did you mean '--solver'"),
        ("run cylinder -n -4", "make it positive"),
        ("run cylinder -n 8,16", "one number"),
        ("run cylinder --set bingham", "like bingham=10"),
        ("run cylinder --set bingam=1", "did you mean 'bingham'"),
        ("run cylinder --set fluid.viscosity=-1", "fluid.viscosity"),
        ("run cylinder --start nothing.vtkhdf", "no such file"),
        ("run cylinder --every 1", "--out"),
        ("compare cylinder --solvers steady", "two or more"),
        ("compare cylinder --solvers model,nothing", "is no solver"),
        ("compare cylinder --tolerance -1", "tolerance"),
        ("sweep cylinder", "--vary"),
        ("sweep cylinder --solver model --vary bingham=1,-1", "bingham"),
        ("sweep cylinder --solver modle --vary bingham=1,2", "did you mean 'model'"),
        ("converge cylinder -n 8", "8,16,32"),
        ("plot nothing", "no such file"),
        ("plot nothing --kind panel", "did you mean 'panels'"),
        ("cases spher", "did you mean 'sphere'"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(command, line, words):
    status, out, err = command(line)
    assert (status, out, err.count("\n")) == (2, "", 1) and words in err
    assert not model.CALLS and not list(Path().iterdir())


def test_bad_input_is_json_too_where_that_was_asked(command):
    status, out, _ = command("run cylinder --set fluid.viscosity=-1 --json")
    assert status == 2 and json.loads(out)["key"] == "fluid.viscosity"


def test_an_earlier_result_is_refused_before_solving(command):
    assert command(f"{RUN} --out a")[0] == 0
    assert vp.cases.load("a/result.toml") == vp.cases.cylinder(bingham=10)
    assert Path("a/history.csv").read_text().splitlines()[:2] == ["step,residual", "1,0.1"]
    status, _, err = command(f"{RUN} --out a")
    assert status == 2 and "--overwrite" in err and len(model.CALLS) == 1
    assert command(f"{RUN} -n 4 --out a --overwrite --start a")[0] == 0
    assert json.loads(Path("a/result.json").read_text())["n"] == 4 and model.CALLS[-1] == (10, 10)


def test_an_interruption_keeps_the_latest_state(command, monkeypatch):
    monkeypatch.setattr(model, "INTERRUPT_AT", 10)
    for name in "cylinder-interrupted.vtkhdf", "cylinder-interrupted-2.vtkhdf":
        status, _, err = command(RUN)
        assert status == 130 and f"--start {name}" in err and "Traceback" not in err
        assert not vp.load_result(name).converged


def test_compare_exits_by_the_tolerance(command):
    line = "compare cylinder --solvers model,other -n 1000 --set solvers.model.bias=0.02"
    status, out, _ = command(f"{line} --json")
    answer = json.loads(out)
    assert status == 1 and answer["relative_difference"] == approx(0.02, rel=1e-5)
    assert [run["solver"] for run in answer["runs"]] == ["model", "other"]
    status, out, _ = command(f"{line} --tolerance 0.03")
    assert status == 0 and "2.00%" in out
    assert command(f"{line} --tolerance 0.03 --set solvers.other.diverges_at=340.7")[0] == 1


def test_the_same_sweep_finds_its_points_again(command):
    line = "sweep cylinder --solver model --vary bingham=10,100 --no-fields --json"
    first, second = command(line), command(line)
    assert first[:2] == second[:2] and first[0] == 0 and len(model.CALLS) == 2
    assert len(list(Path("out").glob("cylinder-sweep-*/sweep.*"))) == 3


def test_plot_draws_beside_the_result(command):
    command(f"{RUN} --out a")
    assert command("plot a")[:2] == (0, "a/panels.png\na/history.png\n")
    assert command("plot a")[0] == 2
    assert "need a 3D result" in command("plot a --out a.gif")[2]


def test_the_list_of_cases_has_the_parameters_of_those_in_si(command):
    assert "--set hole='0.216 m'" in command("cases")[1]


@pytest.mark.parametrize("name", ["sphere-cube", "poiseuille", "dfg-2d-3"])
def test_a_built_in_case_prints_as_a_file_that_means_the_same(command, name):
    assert name in command("cases")[1]
    Path("mine.toml").write_text(command(f"cases {name}")[1])
    assert vp.cases.load("mine.toml") == vp.cases.load(name)


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("1e-3", 1e-3),
        (".5", 0.5),
        ("True", True),
        ("power-law", "power-law"),
        ("'12'", "12"),
        ("[x, y]", ["x", "y"]),
        ("[max(y, 0), 0]", ["max(y, 0)", 0]),
        ("{type = 'slip'}", {"type": "slip"}),
    ],
)
def test_values_are_toml_or_bare_words(text, meaning):
    assert values.value(text) == meaning
    assert values.values(f"{text},{text}") == [meaning] * 2


def test_help_imports_nothing_heavy():
    code = "import sys, cutfem_vp.cli as c; c.main(['run', '--help']); print(*sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "--solver" in words and not {"numpy", "mpi4py", "pydantic", "rich"} & set(words)


def test_a_run_outlives_the_reader_of_its_output(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "cutfem_vp", "run", "cylinder", "-n", "8", "--out", "kept"]
    status = subprocess.call(command, cwd=tmp_path, stdout=writer, stderr=writer)
    os.close(writer)
    assert status == 0 and json.loads((tmp_path / "kept/result.json").read_text())["converged"]


def test_only_rank_0_prints(mpiexec):
    run = mpiexec(2, ["-m", "cutfem_vp", *f"{RUN} --json --out a".split()])
    assert run.returncode == 0 and json.loads(run.stdout)["ranks"] == 2
    assert run.stderr.count("newton") == run.stderr.count("wrote") == 1
    run = mpiexec(2, ["-m", "cutfem_vp", *f"{RUN} --out a".split()])
    assert run.returncode == 2 and run.stderr.count("\n") == 1


def test_an_error_on_one_rank_ends_them_all(mpiexec):
    words = f"{RUN} --set solvers.model.fails_on_rank=1".split()
    code = f"import cutfem_vp.cli as c; c.console._PATIENCE = 0.1; exit(c.main({words}))"
    run = mpiexec(2, code, timeout=60)
    assert run.returncode == 2 and "has a problem of its own" in run.stderr
