"""Threads that run at once give the answer of one. A worker of the test runner has only one."""

import json
import subprocess
import sys

import pytest

SCRIPT = """
import json, numba, tracemalloc
import cutfem_vp as vp

in_time = {"reynolds": 10, "time.end": 1, "time.max_steps": 1}
jobs = {
    "steady, 2D": (vp.cases.cylinder(bingham=1, reynolds=5), "steady", 32),
    "steady, 3D": (vp.cases.sphere(bingham=1), "steady", 10),
    "steady, periodic": (vp.cases.load("cylinder-array"), "steady", 48),
    "projection": (vp.cases.load("cylinder", in_time), "projection", 48),
}
forces = {}
for threads in 1, 2:
    numba.set_num_threads(threads)
    for name, (case, solver, n) in jobs.items():
        (body,) = vp.solve(case, solver, n=n, check=solver == "steady").bodies.values()
        forces.setdefault(name, []).append(body.force[-1])
tracemalloc.start()  # a thread that allocated would now wait for ever
vp.solve(jobs["steady, 3D"][0], n=6)
print(json.dumps(forces))
"""


def test_two_threads_give_the_forces_of_one(mpiexec):
    threads = {"NUMBA_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}
    environment = mpiexec.environment() | threads
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, timeout=600)
    for name, (one, two) in json.loads(printed).items():
        assert one and two == pytest.approx(one, rel=1e-4), name
