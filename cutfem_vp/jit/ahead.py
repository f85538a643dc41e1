"""Compiling kernels before they are called, on several cores.

A run learns a kernel's argument types only when it calls it, and cannot go on until it is compiled.
So `kernels.jsonl` lists them beforehand, as `make kernel-list` found them. It is only a
forecast: a kernel that it lacks is compiled when it is called.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from cutfem_vp.jit import store
from cutfem_vp.jit.kernel import Specialization, before_compiling
from cutfem_vp.parallel import is_launched

LIST = Path(__file__).with_name("kernels.jsonl")
"""A line for each specialization. Its `rounds` say, for each form of a solver that uses it, which
job was the first to: 0 is the usual one, and later ones need another precision, or inertia."""

_MOST_PROCESSES = 8
"""Each takes 300 MB, and compiles again the helpers that kernels share."""

type Entry = dict[str, Any]


def listed() -> list[Entry]:
    return [json.loads(line) for line in LIST.read_text().splitlines()]


def missing(entries: list[Entry]) -> Iterator[tuple[Entry, Specialization]]:
    """Those that are not on disk when their turn comes, and that still name a kernel."""
    for entry in entries:
        try:
            specialization = Specialization.from_description(entry)
        except (ImportError, AttributeError, TypeError):
            continue
        if store.read(specialization.name) is None:
            yield entry, specialization


def compile_share(entries: list[Entry], worker: int, workers: int) -> Iterator[str]:
    """Compile all that no other process has claimed, and yield each kernel's name as it is done.

    Neighbours in the list share helpers. So workers start far apart, and in pairs walk away from
    each other.
    """
    start = len(entries) * (worker // 2) // -(-workers // 2)
    order = entries[start:] + entries[:start]
    for entry, specialization in missing(order[::-1] if worker % 2 else order):
        with suppress(Exception):  # if the types are out of date; a true fault shows at the call
            if specialization.obtain_unless_claimed():
                yield ".".join(entry["kernel"][:2]).removeprefix("cutfem_vp.")


def compile_together(entries: list[Entry], cores: int, rank: int, ranks: int) -> Iterator[str]:
    """Do this rank's share; or without a launcher, start a process on each other core to help."""
    entries = [entry for entry, _ in missing(entries)]
    if is_launched():  # a child would try to join the MPI job
        yield from compile_share(entries, rank, ranks)
        return
    workers = max(1, min(cores, _MOST_PROCESSES, len(entries) // 4))
    with ExitStack() as helpers:
        for worker in range(1, workers):
            with suppress(OSError):
                helpers.enter_context(_helper(entries, worker, workers))
        yield from compile_share(entries, 0, workers)


@contextmanager
def _helper(entries: list[Entry], worker: int, workers: int) -> Iterator[None]:
    """A process that is waited for at the end of the block, or killed if the block raises."""
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, *map(json.dumps, [worker, workers, *entries])],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    ) as process:
        try:
            yield
            process.wait()
        finally:
            process.kill()


@contextmanager
def compiling_ahead(
    form: str, cores: int, rank: int, ranks: int, announce: Callable[[], None]
) -> Iterator[None]:
    """At the first kernel that must be compiled, say so, and compile those that come with it."""
    pending = [announce]

    def prepare(needed: Specialization) -> None:
        if pending:
            pending.pop()()
        if cores * ranks > 1 and store.writable_folder():
            for _ in compile_together(companions(needed.description, form), cores, rank, ranks):
                pass

    token = before_compiling.set(prepare)
    try:
        yield
    finally:
        before_compiling.reset(token)


def companions(description: Entry, form: str) -> list[Entry]:
    """The listed kernels that a solver, in this form, first needs in the same job as this one."""
    entries = [entry for entry in listed() if form in entry["rounds"]]
    rounds = [entry["rounds"][form] for entry in entries if entry | description == entry]
    return [entry for entry in entries if entry["rounds"][form] in rounds]


if __name__ == "__main__":
    _worker, _workers, *_entries = map(json.loads, sys.argv[1:])
    list(compile_share(_entries, _worker, _workers))
