"""The kernels in which a `projection` step spends its time."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from mpi4py import MPI

from cutfem_vp.eb import vectors
from cutfem_vp.eb.decomposition import Decomposition
from cutfem_vp.eb.projection.grid.lattice import Lattice
from cutfem_vp.eb.projection.linear.laplacian import Laplacian


def hot_kernels() -> Iterator[tuple[str, Callable[[], object], float, float]]:
    """Each one's name, a call of it, and the least bytes and operations that the call needs."""
    cells = Lattice.padded(Decomposition.balanced((256, 192, 192), [True] * 3, MPI.COMM_SELF), 2)
    count = cells.span[1] - cells.span[0]

    # Coefficients that never repeat, so that all of them are read.
    out, x, b, diagonal = np.ones((4, cells.size), np.float32)
    single = Laplacian(cells, np.ones((3, cells.size), np.float32), diagonal)
    sweep = partial(single.relax, out, x, b, np.float32(0.5))
    yield "projection: multigrid sweep", sweep, 28 * count, 29 * count

    out, x, diagonal = np.ones((3, cells.size))
    product = partial(
        Laplacian(cells, np.ones((3, cells.size)), diagonal).apply, out, x, cells.owned
    )
    yield "projection: Laplacian", product, 49 * count, 20 * count
    update = partial(vectors.add, out, x, 0.5)
    yield "projection: vector update and norm", update, 24 * cells.size, 5 * cells.size
