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
    )


@pytest.mark.parametrize("count", [2, 3, 4])
def test_ranks_agree_across_restarts(count, serial, mpiexec):
    folder, expected, a_step_later = serial
    run = mpiexec(count, [ranks.__file__, folder])
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == pytest.approx(expected, rel=1e-5, abs=1e-5)
    continued = vp.solve(ranks.channel(3), n=10, restart=folder / "next")
    assert ranks.figures(continued) == pytest.approx(a_step_later, rel=1e-4, abs=1e-4)
