import pytest

from cutfem_vp import parallel
from cutfem_vp.parallel import _room_in_control_groups

FAILURES = """
import os, signal, sys
import cutfem_vp as vp
from cutfem_vp import parallel

comm = parallel.world()

def on_one_rank(error):
    with parallel.together(comm):
        if comm.rank == 1:
            raise error

seen = []
for attempt in (
    lambda: vp.cases.load("cylinder", {"fluid.viscosity": -1}),
    lambda: parallel.on_root(comm, lambda: vp.cases.load("missing.toml")),
    lambda: on_one_rank(vp.InputError("key", "cure")),
    lambda: on_one_rank(vp.NotConvergedError("cannot be pickled", lambda: None)),
    lambda: parallel.on_root(comm, lambda: lambda: None),
):
    try:
        attempt()
    except Exception as error:
        seen.append(getattr(error, "key", "other"))
with parallel.stop_requests(comm) as requested:
    seen.append(requested())
    if comm.rank == 1:
        os.kill(os.getpid(), signal.SIGTERM)
    seen.append(requested())
seen.append(parallel.on_root(comm, vp.cases.sphere) == vp.cases.sphere())
cores = comm.allreduce(parallel.cores_per_rank(comm))
seen.append(cores <= max(os.cpu_count(), comm.size))
for each in comm.gather(seen) or []:
    print(*each)
"""


def test_pinning_threads_does_not_take_their_cores_away(mpiexec):
    code = "from cutfem_vp.eb.simd.threads import *; import cutfem_vp.parallel as p;"
    code += "print(p.cores_per_rank(p.world()))"
    counts = [mpiexec(1, code, env={"OMP_PROC_BIND": bind}).stdout for bind in ("true", "false")]
    assert int(counts[0]) == int(counts[1])


def test_ranks_fail_and_stop_together(mpiexec):
    run = mpiexec(2, FAILURES, timeout=60)
    assert run.returncode == 0, run.stderr
    expected = "fluid.viscosity missing.toml key other other False True True True"
    assert run.stdout.splitlines() == [expected] * 2


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


QUOTAS = {
    "version 2": {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/cpu.max": "350000 100000\n",
        "sys/fs/cgroup/job/step/cpu.max": "max 100000\n",
    },
    "version 1, seen from inside": {
        "proc/self/cgroup": "3:cpuset:/\n2:cpu,cpuacct:/docker/1f\n",
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "150000\n",
        "sys/fs/cgroup/cpu/cpu.cfs_period_us": "50000\n",
    },
    "none": {
        "proc/self/cgroup": "2:cpu:/\n",
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1\n",
        "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000\n",
    },
}


@pytest.mark.parametrize(("name", "threads"), list(zip(QUOTAS, [3, 3, 64], strict=True)))
def test_a_containers_cpu_quota_limits_the_threads(name, threads, tmp_path, monkeypatch):
    write(tmp_path, QUOTAS[name])
    monkeypatch.setattr(parallel, "_OWN_CORES", set(range(64)))
    monkeypatch.setattr(parallel._cpu_quotas, "__defaults__", (tmp_path,))
    assert parallel.cores_per_rank(parallel.world()) == threads
    monkeypatch.setattr(parallel, "_from_this_node", lambda _comm, value: [value] * 2)
    assert parallel.cores_per_rank(parallel.world()) == threads // 2


def test_a_batch_systems_memory_limit_is_seen(tmp_path):
    files = {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/memory.max": "1000\n",
        "sys/fs/cgroup/job/memory.stat": "anon 300\nfile 600\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/step/memory.stat": "anon 300\n",
    }
    write(tmp_path, files)
    assert list(_room_in_control_groups(tmp_path)) == [700]
    assert list(_room_in_control_groups(tmp_path / "nothing")) == []


def test_the_memory_past_which_a_job_is_throttled_is_seen(tmp_path):
    limits = {"memory.max": "max\n", "memory.high": "800\n", "memory.stat": "anon 300\n"}
    write(tmp_path, {"proc/self/cgroup": "0::/job\n"})
    write(tmp_path / "sys/fs/cgroup/job", limits)
    assert list(_room_in_control_groups(tmp_path)) == [500]


@pytest.mark.parametrize(("limit", "usage"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_each_rank_has_the_memory_that_ulimit_leaves(limit, usage, mpiexec):
    code = f"""
import psutil, resource
from cutfem_vp.parallel import available_memory, world
available_memory(world())
used = psutil.Process().memory_info().{usage}
resource.setrlimit(resource.{limit}, (used + 10**8, resource.getrlimit(resource.{limit})[1]))
free = available_memory(world())
print(free if world().rank == 0 else "")
"""
    assert float(mpiexec(2, code).stdout) == pytest.approx(2e8, rel=0.2)
