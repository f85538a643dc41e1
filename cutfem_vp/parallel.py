"""What keeps MPI ranks in step: shared errors, shared stop requests, shared cores and memory."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import psutil

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def world() -> Intracomm:
    """`MPI.COMM_WORLD`, starting MPI on first use."""
    from mpi4py import MPI

    return MPI.COMM_WORLD


@contextmanager
def together(comm: Intracomm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    failures = [error for error in comm.allgather(failure) if error is not None]
    if failures:
        raise failure or failures[0]


def on_root[T](comm: Intracomm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give every rank its value or its error."""
    with together(comm):
        value = work() if comm.rank == 0 else None
    return comm.bcast(value)


def ranks_on_this_node(comm: Intracomm) -> int:
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    count = node.size
    node.Free()
    return count


def cores_per_rank(comm: Intracomm) -> int:
    """How many threads a rank can run without taking cores from its neighbours."""
    machine = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    return max(1, min(allowed, machine // ranks_on_this_node(comm)))


def available_memory(comm: Intracomm) -> float:
    """Bytes that the ranks can allocate between them."""
    share = psutil.virtual_memory().available / ranks_on_this_node(comm)
    return min(comm.allgather(share)) * comm.size


@contextmanager
def stop_requests(comm: Intracomm) -> Iterator[Callable[[], bool]]:
    """Hold back Ctrl-C and SIGTERM, and yield a collective test of whether any rank got one.

    A second signal is not held back.
    """
    received: list[int] = []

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
