"""Threads that run at once give the answer of one. A worker of the test runner has only one."""

import json
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from cutfem_vp import parallel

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


BESIDE_OTHER_JOBS = """
import json, os, sys, time
import numba, numpy as np, psutil
from types import SimpleNamespace
from cutfem_vp import parallel

# Four cores, of which other jobs keep some busy.
parallel._OWN_CORES, parallel._cpu_quotas, busy = set(range(4)), dict, int(sys.argv[1])
psutil.cpu_times = lambda percpu: [
    SimpleNamespace(user=busy * time.monotonic() + time.process_time(), nice=0, system=0)
]
from cutfem_vp.eb import vectors
from cutfem_vp.eb.simd.kernels import running_kernels

@numba.njit(parallel=True)
def mark(threads):
    for i in numba.prange(threads.size):
        threads[i] = numba.get_thread_id()

def team():
    mark(threads := np.full(100, -1))
    assert threads.min() == 0
    return len(set(threads))

x = np.random.default_rng(0).normal(size=100_000)
team()
with running_kernels(parallel.world(), lambda: None):
    during, sums = team(), [vectors.dot(x, x[::-1]), vectors.combine(0 * x, 2, x, 3, x)]
    pieces = numba.get_num_threads()
print(json.dumps({"teams": [during, pieces, team()], "sums": sums}))
"""


def test_loops_take_only_the_free_cores_and_round_alike(mpiexec):
    def run(busy, **chosen):
        environment = mpiexec.environment() | {"NUMBA_NUM_THREADS": "4"}
        environment = {k: v for k, v in environment.items() if k != "OMP_WAIT_POLICY"} | chosen
        command = [sys.executable, "-c", BESIDE_OTHER_JOBS, str(busy)]
        return json.loads(subprocess.check_output(command, env=environment, timeout=600))

    runs = run(0), run(2), run(4), run(4, OMP_WAIT_POLICY="passive")
    assert [each["teams"] for each in runs] == [[4, 4, 4], [2, 4, 4], [1, 4, 4], [4, 4, 4]]
    assert all(each["sums"] == runs[0]["sums"] for each in runs)


def test_cores_are_given_up_at_once_and_taken_back_after_a_pause(monkeypatch):
    from cutfem_vp.eb.simd import sharing

    clock = SimpleNamespace(now=0.0, own=0.0, others=0.0, monotonic=lambda: clock.now)
    clock.process_time = lambda: clock.own

    def times(percpu):
        ours = SimpleNamespace(user=clock.own, nice=0, system=clock.others)
        return [ours, SimpleNamespace(user=9 * clock.now, nice=0, system=0)]

    def after(seconds, others):
        clock.now += seconds
        clock.own += seconds * (8 - others)
        clock.others += seconds * others
        return free.count()

    monkeypatch.setattr(psutil, "cpu_times", times)
    monkeypatch.setattr(parallel, "_OWN_CORES", {0, *range(2, 9)})
    for module in parallel, sharing:
        monkeypatch.setattr(module, "time", clock)
    free = sharing.FreeCores()
    assert [after(2, 0.2), after(0.2, 4), after(0.2, 0), after(2, 0)] == [8, 4, 4, 8]
