"""What keeps MPI ranks in step: shared errors, shared stop requests, shared cores and memory."""

from __future__ import annotations

import os
import pickle
import resource
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from cutfem_vp.signals import handlers_kept, held_back, stoppable

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# Read now: under OMP_PROC_BIND, loading OpenMP pins this thread to one of them.
_OWN_CORES = (
    os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
)


def world() -> Intracomm:
    """`MPI.COMM_WORLD`, starting MPI on first use."""
    with nullcontext() if "mpi4py.MPI" in sys.modules else handlers_kept():
        from mpi4py import MPI

    return MPI.COMM_WORLD


def is_launched() -> bool:
    """Whether an MPI launcher started this process. It does not start MPI."""
    return any(name in os.environ for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"))


@contextmanager
def together(comm: Intracomm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    failure: BaseException | None = None
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        failure = error
    failures = [error for error in comm.allgather(portable(failure)) if error is not None]
    if failures:
        raise failure or failures[0]


def portable(error: BaseException | None) -> BaseException | None:
    """The error in a form that can be sent, or the other ranks would wait for it for ever."""
    if isinstance(error, KeyboardInterrupt):
        return KeyboardInterrupt()
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: Intracomm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give every rank its value or its error."""
    if comm.size == 1:
        return work()
    with together(comm):
        message = pickle.dumps(work()) if comm.rank == 0 else b""
    return pickle.loads(comm.bcast(message))


def gathered[T](comm: Intracomm, value: T) -> list[T]:
    """Every rank's value on rank 0, and none on the others. A lone rank's is not copied."""
    return [value] if comm.size == 1 else comm.gather(value) or []


def _from_this_node[T](comm: Intracomm, value: T) -> list[T]:
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    values = node.allgather(value)
    node.Free()
    return values


def ranks_on_this_node(comm: Intracomm) -> int:
    return len(_from_this_node(comm, None))


def cores_per_rank(comm: Intracomm) -> int:
    """How many threads a rank can run without taking cores, or their time, from its neighbours."""
    quotas = _cpu_quotas()
    neighbours = _from_this_node(comm, (_OWN_CORES, quotas))
    shares = [len(_OWN_CORES) / sum(bool(_OWN_CORES & cores) for cores, _ in neighbours)]
    for group, quota in quotas.items():
        shares.append(quota / sum(group in theirs for _, theirs in neighbours))
    return max(1, int(min(shares)))


def core_seconds() -> float:
    """A clock that runs at the number of our cores that other processes do not use."""
    import psutil

    cores = [each for i, each in enumerate(psutil.cpu_times(percpu=True)) if i in _OWN_CORES]
    others = sum(each.user + each.nice + each.system for each in cores) - time.process_time()
    return len(_OWN_CORES) * time.monotonic() - others


def _control_groups(controller: str, root: Path) -> Iterator[tuple[Path, int]]:
    """The folders in which a container or a batch system limits this process, and their version."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                mount = root / "sys/fs/cgroup" / (controller if controllers else "")
                for path in (Path(group), *Path(group).parents):
                    yield mount / str(path).lstrip("/"), 1 if controllers else 2


def _cpu_quotas(root: Path = Path("/")) -> dict[Path, float]:
    """The cores' worth of time that each control group with a quota allows."""
    files = {1: ["cpu.cfs_quota_us", "cpu.cfs_period_us"], 2: ["cpu.max"]}
    quotas = {}
    for folder, version in _control_groups("cpu", root):
        with suppress(OSError, ValueError):  # no such file, or a quota of "max"
            words = [
                word for name in files[version] for word in (folder / name).read_text().split()
            ]
            quota, period = map(int, words)
            if quota > 0:
                quotas[folder] = quota / period
    return quotas


def _room_in_control_groups(root: Path = Path("/")) -> Iterator[int]:
    """Bytes left under each control group's limits. Past `memory.high`, a process barely runs."""
    names = {1: ("total_rss", "memory.limit_in_bytes"), 2: ("anon", "memory.max", "memory.high")}
    for folder, version in _control_groups("memory", root):
        usage, *limits = names[version]
        for limit in limits:
            with suppress(OSError, ValueError):  # no such file, or a limit of "max"
                words = (folder / "memory.stat").read_text().split()
                yield int((folder / limit).read_text()) - int(words[words.index(usage) + 1])


def _room_in_process() -> Iterator[int]:
    """Bytes left under `ulimit -v` and `ulimit -d`, which each rank has to itself."""
    import psutil

    for kind, usage in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - getattr(psutil.Process().memory_info(), usage, 0)


def available_memory(comm: Intracomm) -> float:
    """Bytes that the ranks can allocate between them."""
    import psutil

    room = min([psutil.virtual_memory().available, *_room_in_control_groups()])
    share = min([room / ranks_on_this_node(comm), *_room_in_process()])
    return max(min(comm.allgather(share)), 0.0) * comm.size


@contextmanager
def stop_requests(comm: Intracomm) -> Iterator[Callable[[], bool]]:
    """Hold back Ctrl-C, SIGTERM and a hang-up, and yield a collective test for one on any rank.

    They stay held back until the solve returns, so that its result is not lost while it is put
    together. A second Ctrl-C is not held back.
    """
    with held_back() as request:

        def is_requested() -> bool:
            if comm.allreduce(int(request.is_made)):
                request.is_made = request.is_answered = True
            return request.is_answered

        yield is_requested


@contextmanager
def finished_first(comm: Intracomm) -> Iterator[None]:
    """Let the block end before a request to stop raises `KeyboardInterrupt`, on every rank.

    A solve within the block still stops as it would outside.
    """
    with stoppable(), stop_requests(comm) as is_requested:
        yield
        if is_requested():
            raise KeyboardInterrupt
