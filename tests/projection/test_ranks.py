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


GATHERED = """
import numpy as np
from mpi4py import MPI
from cutfem_vp.eb.decomposition import Decomposition
from cutfem_vp.eb.projection.grid.lattice import Lattice
from cutfem_vp.eb.projection.linear.multigrid import cycle_on

values = np.random.default_rng(0).uniform(1, 2, (6, 9, 7, 13))

def answer(cuts, comm):
    blocks = Decomposition([np.array(each) for each in cuts], [True] * 3, comm)
    cycle = cycle_on(lattice := Lattice.padded(blocks, 1))
    mine = np.flatnonzero(lattice.owned)
    where = tuple(lattice.indices(mine).T[::-1])
    for array, whole in zip([*cycle.edges, cycle.mass, cycle.diagonal, cycle.b], values):
        array[mine] = whole[where]
    cycle.prepare()
    cycle.cycle()
    return where, cycle.x[mine]

serial = answer([[0, 13], [0, 7], [0, 9]], MPI.COMM_SELF)[1].reshape(9, 7, 13)
where, found = answer([[0, 4, 9, 13], [0, 7], [0, 4, 9]], MPI.COMM_WORLD)
assert found.any() and np.array_equal(found, serial[where])
"""


def test_a_grid_that_six_ranks_gather_in_two_stages_has_the_serial_cycle(mpiexec):
    run = mpiexec(6, GATHERED)
    assert run.returncode == 0, run.stderr
