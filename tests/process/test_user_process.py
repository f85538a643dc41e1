"""A solve leaves the user's process as it found it. One fresh process is asked about it all."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import trimesh

SCRIPT = """
import ctypes, json, multiprocessing, os, signal, sys
import cutfem_vp as vp

def handlers():
    '''As the kernel has them, whoever set them.'''
    actions = {number: (ctypes.c_void_p * 32)() for number in signal.valid_signals()}
    for number, action in actions.items():
        ctypes.CDLL(None).sigaction(number, None, action)
    return {signal.strsignal(number): action[0] for number, action in actions.items()}

def answer(solver, progress=None):
    if solver == "projection":
        result = vp.solve(vp.cases.load("taylor-green"), n=8, progress=progress)
        return float(result.sample([0.25, 0]).velocity[0])
    case, n = vp.cases.cylinder(bingham=1), {"steady": 8, "dolfinx": 4}[solver]
    return vp.solve(case, solver, n=n, progress=progress).drag_coefficient

def depth(_):
    return vp.Stl(file=sys.argv[1]).distance([(0, 0, -0.25)] * 5000).max()

def say(**facts):
    print(json.dumps(facts), flush=True)

signal.signal(signal.SIGHUP, signal.SIG_IGN)  # as nohup does
signal.signal(signal.SIGTERM, lambda *_: sys.exit("the user's own handler"))
before, solvers = handlers(), ["steady", "projection", "dolfinx"]
answers = [answer(each, lambda _: signal.raise_signal(signal.SIGHUP)) for each in solvers]
say(answers=[*answers, depth(0)])
say(changed=[name for name, handler in handlers().items() if handler != before[name]])
say(variables=[name for name in ("PETSC_OPTIONS", "UCX_DEBUG_SIGNO") if name in os.environ])
say(start_method=multiprocessing.get_start_method(allow_none=True))

reader, writer = os.pipe()
os.close(reader)
try:
    os.write(writer, b"?")
except OSError as error:
    say(pipe=type(error).__name__)

with multiprocessing.get_context("fork").Pool(2) as pool:
    forked = pool.map_async(answer, solvers).get(120) + pool.map_async(depth, [0]).get(120)
    pool.close()
    pool.join()
say(forked=forked)
signal.raise_signal(signal.SIGTERM)
"""


@pytest.fixture(scope="module")
def facts(mpiexec):
    cup = Path(__file__).parents[2] / "meshes/cup.obj"
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT, cup],
        env=mpiexec.environment() | {"NUMBA_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    print(run.stderr)
    said = {key: fact for line in run.stdout.splitlines() for key, fact in json.loads(line).items()}
    return said | {"last words": run.stderr.splitlines()[-1:]}


def test_every_solver_ignores_a_hang_up_under_nohup(facts):
    assert len(facts["answers"]) == 4


def test_every_handler_is_restored(facts):
    assert facts["changed"] == []
    assert facts["pipe"] == "BrokenPipeError"
    assert facts["last words"] == ["the user's own handler"]


def test_the_environment_is_restored(facts):
    assert set(facts["variables"]) <= set(os.environ)


def test_the_start_method_is_left_to_choose(facts):
    assert facts["start_method"] is None


def test_a_pool_solves_after_its_parent_has(facts):
    assert facts["forked"] == pytest.approx(facts["answers"], rel=1e-4)


def test_a_surface_that_lives_to_the_end_is_not_reported_as_a_leak(mpiexec, tmp_path):
    # Where two cubes share an edge, only libigl's winding numbers tell inside from outside.
    cubes = [trimesh.creation.box(bounds=[(x, x, 0), (x + 1, x + 1, 1)]) for x in (0, 1)]
    trimesh.util.concatenate(cubes).export(path := tmp_path / "cubes.stl")
    code = """
import atexit, gc, sys
import cutfem_vp as vp
atexit.register(gc.freeze)  # as the command does
shape = vp.Stl(file=sys.argv[1])
print(*shape.distance([(1, 1, 1.25)]))
"""
    run = mpiexec(1, ["-c", code, path])
    assert float(run.stdout) == pytest.approx(0.25) and "nanobind" not in run.stderr
