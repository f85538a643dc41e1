"""Any number of ranks gives the serial answer, and shares checkpoints with any other."""

import json

import pytest

import cutfem_vp as vp
from tests.projection import ranks


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    ranks.begin(folder)
    return (
        folder,
        ranks.finish(folder),
        ranks.figures(vp.solve(ranks.channel(3), n=10, initial_iterations=1)),
        vp.solve(ranks.wake(5), initial_iterations=1, **ranks.LEVELS),
    )


@pytest.mark.parametrize("count", [2, 3, 4])
def test_ranks_agree_across_restarts(count, serial, mpiexec):
    folder, expected, a_step_later, refined = serial
    run = mpiexec(count, [ranks.__file__, folder])
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == pytest.approx(expected, rel=1e-5, abs=1e-5)
    continued = vp.solve(ranks.channel(3), n=10, restart=folder / "next")
    assert ranks.figures(continued) == pytest.approx(a_step_later, rel=1e-4, abs=1e-4)
    continued = vp.solve(ranks.wake(5), restart=folder / "later", **ranks.LEVELS)
    assert continued.statistics["cells"] == refined.statistics["cells"]
    assert ranks.figures(continued) == pytest.approx(ranks.figures(refined), rel=1e-4, abs=1e-4)


def test_a_checkpoint_that_cannot_be_written_stops_every_rank(mpiexec, tmp_path):
    code = f"""
import pathlib, cutfem_vp as vp
def obstruct(progress):
    if progress.step:
        pathlib.Path({str(tmp_path)!r}, "projection.checkpoint").mkdir(exist_ok=True)
case = vp.cases.taylor_green().replace(time=vp.Time(end=1, max_steps=1))
try:
    vp.solve(case, n=8, directory={str(tmp_path)!r}, progress=obstruct)
except vp.InputError as error:
    print(error.problem)
"""
    run = mpiexec(2, code)
    assert run.stdout.count("cannot be written") == 2, run.stderr
    assert not list(tmp_path.glob("*unfinished*"))
