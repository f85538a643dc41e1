"""What keeps MPI ranks in step: shared errors, shared stop requests, shared cores and memory."""

from __future__ import annotations

import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# Read now: under OMP_PROC_BIND, loading OpenMP pins this thread to one of them.
_OWN_CORES = (
    os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
)


def world() -> Intracomm:
    """`MPI.COMM_WORLD`, starting MPI on first use."""
    from mpi4py import MPI

    return MPI.COMM_WORLD


def is_launched() -> bool:
    """Whether an MPI launcher started this process. It does not start MPI."""
    return any(name in os.environ for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"))


@contextmanager
def together(comm: Intracomm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    failures = [error for error in comm.allgather(_portable(failure)) if error is not None]
    if failures:
        raise failure or failures[0]


def _portable(error: Exception | None) -> Exception | None:
    """An error that failed to travel would leave the other ranks waiting for it."""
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


def _from_this_node[T](comm: Intracomm, value: T) -> list[T]:
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    values = node.allgather(value)
    node.Free()
    return values


def ranks_on_this_node(comm: Intracomm) -> int:
    return len(_from_this_node(comm, None))


def cores_per_rank(comm: Intracomm) -> int:
    """How many threads a rank can run without taking cores from its neighbours."""
    rivals = sum(bool(_OWN_CORES & cores) for cores in _from_this_node(comm, _OWN_CORES))
    return max(1, len(_OWN_CORES) // rivals)


def _room_in_control_groups(root: Path = Path("/")) -> Iterator[int]:
    """Bytes left under each limit that a container or a batch system has set."""
    layouts = {
        "": ("", "memory.max", "anon"),
        "memory": ("memory", "memory.limit_in_bytes", "total_rss"),
    }
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller not in layouts:
                continue
            mount, limit, usage = layouts[controller]
            for path in (Path(group), *Path(group).parents):
                folder = root / "sys/fs/cgroup" / mount / str(path).lstrip("/")
                with suppress(OSError, ValueError):  # no such file, or a limit of "max"
                    words = (folder / "memory.stat").read_text().split()
                    yield int((folder / limit).read_text()) - int(words[words.index(usage) + 1])


def available_memory(comm: Intracomm) -> float:
    """Bytes that the ranks can allocate between them."""
    room = min([psutil.virtual_memory().available, *_room_in_control_groups()])
    share = room / ranks_on_this_node(comm)
    return min(comm.allgather(share)) * comm.size


_held_back: list[int] = []


@contextmanager
def stop_requests(comm: Intracomm) -> Iterator[Callable[[], bool]]:
    """Hold back Ctrl-C and SIGTERM, and yield a collective test of whether any rank got one.

    A second signal is not held back.
    """
    received: list[int] = []
    _held_back.clear()

    def note(number: int, _frame: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    handlers = {number: signal.signal(number, note) for number in numbers}
    try:
        yield lambda: comm.allreduce(len(received)) > 0
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)
    _held_back.extend(received)


def stop_came_late(comm: Intracomm) -> bool:
    """Collective: whether the last solve was asked to stop, but finished first."""
    count = len(_held_back)
    _held_back.clear()
    return comm.allreduce(count) > 0
