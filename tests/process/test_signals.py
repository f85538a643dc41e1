"""Requests to stop: none is lost, none loses a result, and each ends in the same way."""

import fcntl
import json
import os
import pty
import select
import signal
import subprocess
import sys
import termios
from types import SimpleNamespace

import pytest

import cutfem_vp as vp
from benchmarks.validation import killed_runs
from cutfem_vp import solving
from cutfem_vp.cli import main
from cutfem_vp.cli.console import Console
from cutfem_vp.parallel import stop_requests

SMALL = {
    "steady": (vp.cases.cylinder(bingham=1), 8),
    "projection": (vp.cases.load("taylor-green"), 8),
    "dolfinx": (vp.cases.cylinder(bingham=1), 4),
}


@pytest.fixture(autouse=True)
def without_nohup():
    earlier = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, earlier)


def at_report(wanted, *numbers):
    """A listener that raises the signals at the report of this index."""
    reports = []

    def listen(report):
        reports.append(report)
        for number in numbers * (len(reports) == wanted + 1):
            signal.raise_signal(number)

    return listen


@pytest.mark.parametrize("solver", SMALL)
def test_signals_in_the_first_step_and_in_the_last(solver):
    (case, n), reports = SMALL[solver], []
    vp.solve(case, solver, n=n)  # so that no later run reports its compiling
    whole = vp.solve(case, solver, n=n, progress=reports.append)
    steps = [index for index, report in enumerate(reports) if report.step is not None]

    # As when a terminal closes, and its session is then ended.
    hang_up = at_report(steps[0], signal.SIGHUP, signal.SIGHUP, signal.SIGTERM)
    with pytest.raises(vp.Interrupted) as early:
        vp.solve(case, solver, n=n, progress=hang_up)
    assert not early.value.finished and not early.value.result.converged

    with pytest.raises(vp.Interrupted) as late:
        vp.solve(case, solver, n=n, progress=at_report(steps[-1], signal.SIGTERM))
    assert late.value.finished and late.value.result.converged
    assert len(late.value.result.history) == len(whole.history)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_is_ignored_stays_ignored(number):
    earlier = signal.signal(number, signal.SIG_IGN)
    try:
        result = vp.solve(SMALL["steady"][0], n=8, progress=lambda _: signal.raise_signal(number))
    except KeyboardInterrupt:
        pytest.fail("the solve took the signal")
    finally:
        signal.signal(number, earlier)
    assert result.converged


def test_a_second_ctrl_c_in_a_callback_of_petsc_is_an_interrupt(monkeypatch):
    def multiply(*_):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    def solve(job):
        from petsc4py import PETSc

        matrix = PETSc.Mat().createPython((2, 2), SimpleNamespace(mult=multiply), job.comm)
        with stop_requests(job.comm):
            matrix.mult(*matrix.createVecs())

    monkeypatch.setitem(solving._found, "shell", SimpleNamespace(load=lambda: solve, module=""))
    with pytest.raises(KeyboardInterrupt) as caught:
        vp.solve(SMALL["steady"][0], "shell")
    assert type(caught.value) is KeyboardInterrupt


@pytest.mark.parametrize("stage", ["the last step", "writing the result"])
def test_a_late_signal_leaves_the_whole_result_and_its_status(stage, tmp_path, monkeypatch, capfd):
    def show(_console, report):
        if report.stage == stage or (stage == "the last step" and report.time == pytest.approx(1)):
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Console, "progress", show)
    assert main(["run", "taylor-green", "-n", "8", "--json", "--out", str(tmp_path)]) == 130
    assert json.loads(capfd.readouterr().out)["converged"]
    assert vp.load_result(tmp_path / "result.vtkhdf").time == pytest.approx(1)


WHILE_PREPARING = """
import os, signal
from cutfem_vp.cli import main
from cutfem_vp.cli.console import Console

def terminate(*_):
    os.kill(os.getpid(), signal.SIGTERM)

Console.progress = terminate  # steady's first report comes after PETSc starts, and before any step
statuses = [main(["run", "cylinder", "-n", "8"])]
Console.progress = lambda *_: None
import gmsh
gmsh.model.mesh.generate = terminate
statuses.append(main(["run", "cylinder", "-n", "4", "--solver", "dolfinx"]))
print(statuses)
"""


def test_sigterm_while_cutting_or_meshing_gives_the_usual_status(mpiexec, tmp_path):
    run = mpiexec(2, WHILE_PREPARING, env={"CUTFEM_VP_CACHE": str(tmp_path)}, cwd=tmp_path)
    assert run.stdout.count("[130, 130]") == 2, run.stdout + run.stderr
    assert run.stderr.split() == ["interrupted"] * 2


def test_a_closed_terminal_saves_the_run(tmp_path):
    terminal, line = pty.openpty()
    command = "-m cutfem_vp run taylor-green -n 16 --set time.end=1e6 --out"
    with subprocess.Popen(
        [sys.executable, *command.split(), tmp_path],
        stdin=line,
        stdout=line,
        stderr=line,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "200"},
        start_new_session=True,
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
    ) as process:
        try:
            os.close(line)
            shown = b""
            while b"step " not in shown:
                assert select.select([terminal], [], [], 300)[0], shown
                shown += os.read(terminal, 4096)
            os.close(terminal)
            assert process.wait(timeout=120) == 130
        finally:
            process.kill()
    assert vp.load_result(tmp_path / "interrupted.vtkhdf").time > 0
    assert (tmp_path / "projection.checkpoint").exists()


@pytest.mark.parametrize(("ranks", "kills"), [(1, 2), (2, 1)])
def test_a_killed_run_leaves_files_that_open_or_none(ranks, kills, mpiexec, monkeypatch):
    monkeypatch.setattr(killed_runs, "ENVIRONMENT", mpiexec.environment())
    vp.solve(vp.cases.load("taylor-green"), n=16)  # fills the caches
    launcher = [mpiexec.launcher, "-n", str(ranks)]
    assert any(list(killed_runs.killed_runs("projection", launcher, kills)))
