"""The coarsest grid: its operator assembled, gathered on every rank, and factorized."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.eb.lanes import LANES
from cutfem_vp.eb.steady.cut_cells import fill_matrices, pack
from cutfem_vp.eb.steady.operators import Operator
from cutfem_vp.eb.steady.quadrature import plain_rule
from cutfem_vp.eb.steady.spaces import BLOCK

_LARGEST_DENSE = 700


class DirectSolver:
    """For an averaged operator with no plain blocks."""

    def __init__(self, operator: Operator, free: Array) -> None:
        self._operator, self._free = operator, free
        space = operator.space
        dimension = space.dimension
        blocks, lanes = np.divmod(np.arange(len(operator.cells.blocks) * BLOCK), BLOCK)
        cells = operator.cells.blocks[blocks] * [BLOCK, 1, 1] + np.outer(lanes, [1, 0, 0])
        real = cells[:, 0] < space.cells[0]
        self._whole = blocks[real], lanes[real]
        self._packets = pack(space, cells[real], plain_rule(*space.boxes(cells[real]), 2))

        components = np.arange(dimension).reshape(-1, 1, 1, 1)
        self._numbers = dimension * space.numbering.astype(np.intp) + components
        self._size = space.comm.allreduce(self._numbers[space.owned].size)
        offsets = lattice(*[np.arange(3)] * dimension, *[np.arange(1)] * (3 - dimension))
        x, y, z = (np.concatenate([cells[real], operator.cells.cut])[:, None] + offsets).T
        indices = self._numbers[:, z, y, x].reshape(dimension * len(offsets), -1).T
        pairs = indices[:, :, None] + self._size * indices[:, None, :]
        entries, self._slots = np.unique(pairs.ravel(), return_inverse=True)
        self._rows, self._columns = np.divmod(
            np.concatenate(space.comm.allgather(entries)), self._size
        )

    def _gather(self, field: Array) -> Array:
        space = self._operator.space
        whole = np.zeros(self._size)
        whole[self._numbers[space.owned]] = field[space.owned]
        return space.over_ranks(whole)

    def _cell_matrices(self) -> Array:
        operator = self._operator
        points, count = 2**operator.space.dimension, len(self._packets.cells)
        general = operator.tangent.general
        blocks, lanes = self._whole
        by_cell = np.zeros((count, general.shape[1], LANES), general.dtype)
        by_block = general.reshape(-1, points, *general.shape[1:])
        by_cell[..., :points] = by_block[blocks, :, :, lanes].mT
        matrices = np.empty((count, *operator.matrices.shape[1:]), general.dtype)
        tangent, polynomials = (
            operator.tangent._replace(general=by_cell),
            operator.space.polynomials,
        )
        fill_matrices(tangent, 0, polynomials, self._packets, np.arange(count + 1), matrices)
        return np.concatenate([matrices, operator.matrices])

    def update(self) -> None:
        mine = np.bincount(self._slots, self._cell_matrices().ravel())
        values = np.concatenate(self._operator.space.comm.allgather(mine))
        on_diagonal = self._rows == self._columns
        diagonal = np.bincount(self._rows[on_diagonal], values[on_diagonal], self._size)
        self._kept = np.flatnonzero((self._gather(self._free) > 0) & (diagonal > 0))
        self._scale = diagonal[self._kept] ** -0.5
        places, count = np.full(self._size, -1), len(self._kept)
        places[self._kept] = np.arange(count)
        rows, columns = places[self._rows], places[self._columns]
        kept = (rows >= 0) & (columns >= 0)
        rows, columns = rows[kept], columns[kept]
        # The shift outweighs round-off where slivers make splines almost dependent.
        values = values[kept] * (1 + 8 * np.finfo(self._operator.dtype).eps * (rows == columns))
        values *= self._scale[rows] * self._scale[columns]
        self._solve = _factorize(sparse.coo_array((values, (rows, columns)), (count, count)))

    def solve(self, load: Array, out: Array) -> None:
        solution = np.zeros(self._size)
        solution[self._kept] = self._scale * self._solve(
            self._scale * self._gather(load)[self._kept]
        )
        out[..., : self._numbers.shape[-1]] = solution[self._numbers]


def _factorize(matrix: sparse.sparray) -> Callable[[Array], Array]:
    if matrix.shape[0] > _LARGEST_DENSE:
        options = {"SymmetricMode": True}
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options).solve
    factors, pivots, _ = lapack.dgetrf(matrix.toarray(order="F"), overwrite_a=True)
    return lambda load: lapack.dgetrs(factors, pivots, load)[0]
