"""`cutfem-vp compile`: compile the cut-cell solvers' kernels ahead of their first use."""

from argparse import Namespace

import numba

from cutfem_vp.cli.console import DONE, Console
from cutfem_vp.errors import SetupError
from cutfem_vp.jit import ahead, store
from cutfem_vp.job import Progress
from cutfem_vp.parallel import cores_per_rank, together, world


def compile(_options: Namespace, console: Console) -> int:
    comm, entries = world(), ahead.listed()
    cores = min(cores_per_rank(comm), numba.config.NUMBA_NUM_THREADS)
    wanted = [entry for entry, _ in ahead.missing(entries)]
    with together(comm):
        if wanted and store.writable_folder() is None:
            raise SetupError(_no_room("none can be written to"))
        for name in ahead.compile_together(wanted, cores, comm.rank, comm.size):
            console.progress(Progress(f"compiled {name}"))
    with together(comm):
        for _, specialization in ahead.missing(wanted):  # what a helper left, or what has a fault
            specialization.obtain()
            if store.read(specialization.name) is None:
                raise SetupError(_no_room("writing failed; the disk may be full"))
    folder = store.writable_folder() if wanted else None
    summary = {"kernels": len(entries), "compiled": len(wanted), "folder": folder and str(folder)}
    news = f"{len(wanted)} of them newly compiled into {folder}" if wanted else "as they were"
    console.conclude(summary, lambda: f"{len(entries)} kernels are ready, {news}")
    return DONE


def _no_room(reason: str) -> str:
    places = " or ".join(map(str, store.folders()))
    return f"kernels are kept in {places}, but {reason}; name another folder in NUMBA_CACHE_DIR"
