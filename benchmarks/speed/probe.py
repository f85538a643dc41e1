"""One timed solve, in a process of its own so that its memory and threads are its own."""

import json
import os
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from benchmarks.speed.machine import launcher, peak_bytes

ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Run:
    case: str
    """A built-in case's name, or `module:function`. Either takes the `settings`."""
    solver: str
    n: float | None
    ranks: int = 1
    threads: int = 2
    repeats: int = 1
    """The best time counts. A repeat finds the caches warm, and dolfinx's mesh made."""
    copies: int = 1
    """So many separate solves run at once, and the slowest counts."""
    traced: bool = False
    """Whether to count the bytes of Python's arrays exactly, which slows the solve."""
    options: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)


def environment(threads: int) -> dict[str, str]:
    names = "NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"
    return dict(os.environ) | dict.fromkeys(names, str(threads))


def measure(run: Run) -> dict[str, Any]:
    with ThreadPoolExecutor(run.copies) as pool:
        return max(pool.map(_launch, [run] * run.copies), key=lambda found: found["seconds"])


def _launch(run: Run) -> dict[str, Any]:
    command = [
        *launcher(run.ranks),
        sys.executable,
        "-m",
        "benchmarks.speed.probe",
        json.dumps(asdict(run)),
    ]
    # MPICH waits by spinning, which is ruinous once ranks outnumber the cores.
    sleeping = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": str(int(run.ranks > (os.cpu_count() or 1)))}
    done = subprocess.run(
        command,
        cwd=ROOT,
        env=environment(run.threads) | sleeping,
        stdout=subprocess.PIPE,
        check=True,
    )
    found = asdict(run) | json.loads(done.stdout.splitlines()[-1])
    print(f"{run.case}, {run.solver}, n = {run.n}: {found['seconds']:.3g} s", file=sys.stderr)
    return found


def _count_exchanges() -> list[int]:
    """The size in bytes of every halo that this rank sends from now on."""
    from cutfem_vp.eb.decomposition import Decomposition
    from cutfem_vp.eb.hierarchy.halo import Halo

    sizes, swap, combine = [], Decomposition.swap, Halo.combine

    def counted(self: Decomposition, axis: int, lower: Any, upper: Any) -> Any:
        if self.ranks[axis] > 1:
            sizes.append(upper.nbytes)
        return swap(self, axis, lower, upper)

    def counted_halo(self: Halo, values: Any, *operation: Any) -> Any:
        if entries := sum(map(len, self._shared.values())):
            sizes.append(values.nbytes * entries // values.shape[-1])
        return combine(self, values, *operation)

    Decomposition.swap, Halo.combine = counted, counted_halo
    return sizes


def _solve(run: Run) -> None:
    from mpi4py import MPI

    import cutfem_vp as vp

    is_built_in = ":" not in run.case
    case = (
        vp.cases.load(run.case, run.settings)
        if is_built_in
        else resolve_name(run.case)(**run.settings)
    )
    # Loading the libraries and compiled code is start-up, which is measured on its own.
    warm_up = vp.cases.sphere() if case.dimension == 3 else vp.cases.cylinder()
    loosely = {"accuracy": 0.5} if "accuracy" in run.options else {}
    comm = MPI.COMM_WORLD if run.ranks <= 4 else MPI.COMM_SELF  # it has too few cells for more
    vp.solve(warm_up, run.solver, n=8, comm=comm, **run.options | loosely | {"check": False})
    halos = _count_exchanges() if run.ranks > 1 else []
    before, seconds = peak_bytes(), []
    if run.traced:
        tracemalloc.start()
    for _ in range(run.repeats):
        result, began = None, time.perf_counter()  # the last result would count as memory
        result = vp.solve(case, run.solver, n=run.n, **run.options)
        seconds.append(time.perf_counter() - began)
    peaks = result.comm.allgather((peak_bytes(), peak_bytes() - before))
    if result.comm.rank == 0:
        found = {
            "seconds": min(seconds),
            "drag": result.drag_coefficient,
            "unknowns": result.unknowns,
            "cells": result.settings.get("cells"),
            "traced_bytes": tracemalloc.get_traced_memory()[1],
            "exchanges": len(halos) // run.repeats,
            "exchanged_bytes": sum(halos) // run.repeats,
            "largest_rank_bytes": max(peak for peak, _ in peaks),
            "most_added_bytes": max(added for _, added in peaks),
            "added_bytes": sum(added for _, added in peaks),
        }
        print(json.dumps(found | result.statistics))


if __name__ == "__main__":
    _solve(Run(**json.loads(sys.argv[1])))
